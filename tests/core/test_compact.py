"""The preset `compact`, through the estimator."""

import faiss
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from hch_core import HCH, CompactIndex, InputError
from hch_core.arrays import unit
from hch_core.metrics import neighbor_recall
from hch_core.settings import Settings

RNG = np.random.default_rng(0)


def recall(rows, queries, truth, **settings):
    model = HCH(preset="compact", **settings).fit(rows)
    return neighbor_recall(truth, CompactIndex(model, model.transform(rows)).search(queries)[1])


def lost_share(model, rows):
    return (
        np.square(model.inverse_transform(model.transform(rows)) - rows).sum()
        / np.square(rows - rows.mean(0)).sum()
    )


@pytest.fixture(scope="module")
def truth(digits):
    return cdist(digits["test"], digits["train"]).argsort(axis=1)[:, :10]


def test_it_loses_less_than_a_product_quantiser_of_the_same_bytes(digits):
    peer = faiss.index_factory(64, "PQ16x4np")
    peer.train(digits["train"])
    model, rows = HCH(64, "compact").fit(digits["train"]), digits["test"]
    theirs = np.square(peer.sa_decode(peer.sa_encode(rows)) - rows).sum()
    assert np.square(model.inverse_transform(model.transform(rows)) - rows).sum() < theirs


def test_more_bits_lose_less_at_any_length_and_padding_is_zero(digits):
    shares = []
    for bits in (8, 13, 33, 100, 300):
        model = HCH(bits, "compact").fit(digits["train"])
        assert not np.unpackbits(model.transform(digits["test"]), axis=1, bitorder="little")[:, bits:].any()
        shares.append(lost_share(model, digits["test"]))
    assert shares == sorted(shares, reverse=True)
    assert shares[-1] < 0.01


def test_a_code_depends_on_its_row_alone(digits):
    model, rows = HCH(70, "compact").fit(digits["train"]), digits["test"]
    np.testing.assert_array_equal(
        np.vstack([model.transform(row) for row in rows[:60]]), model.transform(rows)[:60]
    )


@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (RNG.standard_normal((10, 5)), {}),
        (RNG.standard_normal((40, 3)), {"cells": 64}),  # each has one row
        (RNG.standard_normal((500, 1)), {}),
        (RNG.standard_normal((500, 3)), {"n_bits": 300}),
        (np.c_[RNG.standard_normal((500, 4)), np.full((500, 20), 7)], {}),
        (np.repeat(RNG.standard_normal((5, 30)), 400, axis=0), {"cells": 8}),
        (RNG.standard_normal((2000, 6)) + 1000 * RNG.standard_normal((4, 6)).repeat(500, axis=0), {}),
    ],
    ids=[
        "ten rows",
        "one-row cells",
        "one column",
        "many bits",
        "constant columns",
        "duplicates",
        "far clusters",
    ],
)
def test_odd_rows_decode_to_themselves_and_are_found(rows, settings):
    model = HCH(preset="compact", **settings).fit(rows)
    assert lost_share(model, rows) < 0.01
    ids = CompactIndex(model, model.transform(rows)).search(rows, 1, probe=4)[1][:, 0]
    assert np.mean(np.linalg.norm(rows[ids] - rows, axis=1) < 0.02) > 0.95


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1e-3, -1e7)])
@pytest.mark.slow
def test_scale_and_offset_do_not_cost_recall(digits, truth, scale, offset):
    rows, queries = (np.float64(digits[part]) * scale + offset for part in ("train", "test"))
    assert recall(rows, queries, truth) > recall(digits["train"], digits["test"], truth) - 0.02


@pytest.mark.slow
def test_a_few_wild_rows_do_not_spoil_the_rest(digits, truth):
    rows = np.vstack([digits["train"], 1e30 * RNG.standard_normal((15, 64))])
    assert recall(rows, digits["test"], truth) > recall(digits["train"], digits["test"], truth) - 0.03


def test_under_cosine_distances_are_one_less_the_cosine_and_a_zero_vector_is_at_one(digits):
    rows = np.vstack([np.zeros((12, 64)), digits["train"]])
    model = HCH(256, "compact", metric="cosine").fit(rows)
    index = CompactIndex(model, codes := model.transform(rows))
    distances, ids = index.search(9 * digits["test"], len(rows))
    assert (ids[:, -12:] == np.arange(12)).all()
    np.testing.assert_allclose(distances[:, -12:], 1, rtol=1e-5)
    every = cdist(digits["test"], rows[12:], "cosine")
    assert np.abs(distances[:, :-12] - np.take_along_axis(every, ids[:, :-12] - 12, axis=1)).mean() < 0.01
    np.testing.assert_allclose(index.search(np.zeros(64))[0], 1, rtol=1e-5)
    assert not model.inverse_transform(codes[:12]).any()
    assert np.abs(model.inverse_transform(codes) - unit(rows)).mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 2], ids=["no clusters", "clusters"])
def test_the_default_probe_loses_little_against_all_cells(spread):
    rows = (
        RNG.standard_normal((30_500, 24))
        + spread * RNG.standard_normal((100, 24))[RNG.integers(0, 100, 30_500)]
    )
    rows, queries = np.float32(rows[500:]), np.float32(rows[:500])
    model = HCH(32, "compact").fit(rows)
    index, truth = CompactIndex(model, model.transform(rows)), faiss.knn(queries, rows, 10)[1]
    default, every = (neighbor_recall(truth, index.search(queries, 100, probe)[1]) for probe in (None, 256))
    assert default >= every - 0.01
    assert model.model_.probe < (32 if spread else 256)


@pytest.mark.parametrize("preset", ["neighbors", "compact"])
def test_a_data_frames_columns_are_matched_by_name(digits, preset):
    table = pd.DataFrame(digits["train"][:300]).add_prefix("f")
    model = HCH(16, preset).fit(table)
    codes, shuffled = model.transform(table), table.iloc[:, ::-1].assign(title="text")
    np.testing.assert_array_equal(model.transform(shuffled), codes)
    np.testing.assert_array_equal(model.model_.encode(shuffled), codes)
    np.testing.assert_array_equal(model.model_.encode(shuffled.iloc[7]), codes[7:8])
    with pytest.raises(InputError, match="lacks the column 'f3'"):
        model.model_.encode(table.rename(columns={"f3": "price"}))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"preset": "compact", "smoothing": 8},
            r"smoothing \(--smoothing\) means nothing to the preset compact",
        ),
        ({"preset": "compact", "lam": 1}, "--lambda"),
        ({"preset": "compact", "alpha": "auto"}, "--alpha"),
        ({"preset": "compact", "bits": 7}, "needs 8 or more"),
        ({"cells": 16}, "cells .* means nothing to the preset semantic"),
    ],
)
def test_settings_that_mean_nothing_are_refused_by_name(given, message):
    with pytest.raises(InputError, match=message):
        Settings.of(**given)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "opq"), [("banking77", 0.703), ("scenes-cnn", 0.401)])
def test_eight_bytes_recall_more_than_opq_on_rows_that_training_never_saw(real_data, name, opq):
    with np.load(real_data / f"{name}.npz") as file:
        (training, stored), queries = (
            np.array_split(np.float32(file["train"]), 2),
            np.float32(file["test"][:2000]),
        )
    model = HCH(64, "compact").fit(training)
    found = CompactIndex(model, model.transform(stored)).search(queries)[1]
    assert neighbor_recall(faiss.knn(queries, stored, 10)[1], found) > opq + 0.02
