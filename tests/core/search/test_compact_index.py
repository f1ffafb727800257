"""The kernel against float distances to the decoded rows."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from hch_core import HCH, CompactIndex, InputError
from hch_core.method.metric import EUCLIDEAN
from hch_core.method.normalizing import Normalizer
from hch_core.model.compact import CompactModel
from hch_core.numerics.products import from_bfloat16, to_bfloat16

ALL = 10**6


def random_model(rng, cells, signs, columns=9, width=7):
    """Of unequal weights, which is hardest on the rounded tables."""
    axes = np.float32(np.linalg.qr(rng.standard_normal((columns, width)))[0])
    decoders = (
        rng.standard_normal((cells, signs, width))
        * rng.lognormal(size=(cells, signs, 1))
        / (4 * signs) ** 0.5
    )
    normalizer = Normalizer(EUCLIDEAN, False, rng.standard_normal(columns), 3.0)
    centres = rng.standard_normal((cells, width), np.float32)
    return CompactModel(normalizer, axes, centres, to_bfloat16(decoders), np.ones(cells), cells)


def codes_and_rows(rng, model, cells):
    """Random codes in those cells, and what the manual says they stand for."""
    signs = rng.random((len(cells), model.signs)) < 0.5
    bits = np.hstack([cells[:, None] >> np.arange(model.cell_bits) & 1, signs])
    reduced = model.centres[cells] + np.einsum(
        "is,isp->ip", 2.0 * signs - 1, from_bfloat16(model.arrays()["decoders"])[cells]
    )
    rows = reduced @ model.axes.T * model.normalizer.radius + model.normalizer.centre
    return np.packbits(bits, axis=1, bitorder="little"), rows


def assert_nearest(found, every):
    distances, ids = found
    np.testing.assert_allclose(distances, np.sort(every)[:, : ids.shape[1]], rtol=2e-4, atol=2e-3)
    np.testing.assert_allclose(distances, np.take_along_axis(every, ids, axis=1), rtol=2e-4, atol=2e-3)
    assert all(len(set(row)) == len(row) for row in ids.tolist())


@given(
    st.sampled_from([1, 3, 16, 300]),
    st.sampled_from([1, 7, 8, 13, 56, 121, 1100]),
    st.sampled_from([1, 10, 65, 700]),
    st.sampled_from([1, 10, 100]),
)
def test_search_of_all_cells_ranks_by_distance_to_the_decoded_rows(cells, signs, count, k):
    rng = np.random.default_rng([cells, signs, count])
    model, queries = random_model(rng, cells, signs), 3 * rng.standard_normal((21, 9))
    codes, rows = codes_and_rows(rng, model, rng.integers(0, cells, count))
    np.testing.assert_allclose(model.decode(codes), rows, atol=1e-4)
    found = CompactIndex(model, codes).search(queries, k, ALL)
    assert found[1].shape == (21, min(k, count))
    assert_nearest(found, cdist(queries, rows))


@pytest.mark.parametrize(("probe", "k"), [(1, 5), (3, 5), (6, 5), (1, 150)])
def test_the_nearest_cells_with_rows_are_probed_and_more_until_they_hold_k(probe, k):
    rng = np.random.default_rng(0)
    model, queries = random_model(rng, 16, 30), 3 * rng.standard_normal((40, 9))
    cells = np.r_[rng.integers(4, 16, 600), 2]  # three are empty, and one has a single row
    (codes, rows), sizes = codes_and_rows(rng, model, cells), np.bincount(cells)
    every, to_cells = cdist(queries, rows), cdist(model.normalizer(queries) @ model.axes, model.centres)
    for distances, order in zip(every, to_cells.argsort(axis=1), strict=True):
        order = order[sizes[order] > 0]
        probed = order[: max(probe, np.searchsorted(sizes[order].cumsum(), k) + 1)]
        distances[~np.isin(cells, probed)] = np.inf
    assert_nearest(CompactIndex(model, codes).search(queries, k, probe), every)


def test_duplicates_rank_by_row_and_batches_and_threads_change_nothing():
    rng = np.random.default_rng(0)
    model, queries = random_model(rng, 4, 20), 3 * rng.standard_normal((5000, 9))
    index = CompactIndex(model, np.tile(codes_and_rows(rng, model, rng.integers(0, 4, 50))[0], (100, 1)))
    distances, ids = index.search(queries, 30, n_jobs=2)
    np.testing.assert_array_equal(ids, ids[:, :1] + 50 * np.arange(30))
    assert (ids[:, 0] < 50).all()
    for number in (0, 2601, 4999):
        np.testing.assert_array_equal(index.search(queries[number], 30)[0][0], distances[number])


def test_no_codes_or_no_queries_give_empty_results():
    rng = np.random.default_rng(0)
    model = random_model(rng, 4, 20)
    codes, rows = codes_and_rows(rng, model, np.arange(4))
    assert CompactIndex(model, codes[:0]).search(rows)[1].shape == (4, 0)
    assert CompactIndex(model, codes).search(rows[:0])[1].shape == (0, 4)


def test_codes_and_models_of_another_kind_are_refused(digits):
    model = random_model(np.random.default_rng(0), 3, 14)
    with pytest.raises(InputError, match="codes of 3 bytes, but the model's have 2"):
        CompactIndex(model, np.zeros((5, 3), np.uint8))
    with pytest.raises(InputError, match="row 1 names no cell"):
        CompactIndex(model, np.uint8([[2, 0], [3, 0]]))
    with pytest.raises(InputError, match="HammingIndex"):
        CompactIndex(HCH(16, "neighbors"), np.zeros((5, 2), np.uint8))
    with pytest.raises(InputError, match="probe is 0"):
        CompactIndex(model, np.zeros((5, 2), np.uint8)).search(np.ones(9), probe=0)


@pytest.mark.slow
def test_a_processor_without_vector_extensions_gets_the_same_answers(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    beam = __file__.replace("search/test_compact_index", "method/test_beam")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-m",
        "not slow",
        "-p",
        "no:cacheprovider",
        __file__,
        beam,
    ]
    done = subprocess.run(command, env=os.environ | generic, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
