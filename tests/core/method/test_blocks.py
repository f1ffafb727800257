import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from hch_core.method.blocks import candidates, cut_blocks
from hch_core.numerics.kmeans import assign, kmeans
from hch_core.numerics.nearest import nearest


@given(st.integers(1, 700), st.integers(1, 90), st.integers(0, 99))
def test_nearest_is_a_stable_sort_of_all_distances(count, k, seed):
    rng = np.random.default_rng(seed)
    rows, queries = (
        rng.integers(0, 4, (count, 6)).astype(np.float32),
        rng.integers(0, 4, (5, 6)).astype(np.float32),
    )
    distances, ids = nearest(queries, rows, k)
    every = cdist(queries, rows, "sqeuclidean")
    np.testing.assert_array_equal(ids, np.argsort(every, axis=1, kind="stable")[:, :k])
    np.testing.assert_array_equal(distances, np.sort(every, axis=1)[:, :k])


@pytest.mark.parametrize(("count", "columns", "queries"), [(301, 6, 20_001), (2200, 500, 150)])
def test_nearest_is_right_across_spans_of_queries_and_for_rows_beyond_the_cache(count, columns, queries):
    rng = np.random.default_rng(0)
    rows, asked = (np.float32(rng.integers(0, 4, (n, columns))) for n in (count, queries))
    expected = np.argsort(cdist(asked, rows, "sqeuclidean"), axis=1, kind="stable")[:, :7]
    np.testing.assert_array_equal(nearest(asked, rows, 7)[1], expected)


@given(st.integers(1, 200), st.integers(1, 30), st.integers(0, 99))
def test_rows_among_themselves_are_a_stable_sort_too(count, k, seed):
    rows = np.random.default_rng(seed).integers(0, 4, (count, 6)).astype(np.float32)
    expected = np.argsort(cdist(rows, rows, "sqeuclidean"), axis=1, kind="stable")[:, :k]
    np.testing.assert_array_equal(nearest(rows, rows, k)[1], expected)


def test_a_wild_row_does_not_blur_the_others_distances():
    rows = np.random.default_rng(0).standard_normal((500, 8), np.float32)
    rows[0] = 1e9
    expected = np.argsort(cdist(rows[1:50], rows), axis=1)[:, :5]
    np.testing.assert_array_equal(nearest(rows[1:50], rows, 5)[1], expected)


def test_kmeans_separates_two_blobs():
    rows, blobs = make_blobs(400, 6, centers=2, random_state=0)
    assert (
        adjusted_rand_score(blobs, assign(rows, kmeans(np.float32(rows), 2, np.random.default_rng(0)))) == 1
    )


@pytest.mark.parametrize("identical", [0, 2900, 3000])
def test_blocks_are_bounded_and_hold_each_row_once(identical):
    rows = np.random.default_rng(0).standard_normal((3000, 4), np.float32)
    rows[:identical] = 1
    blocks = cut_blocks(rows, 100, np.random.default_rng(0))
    assert max(map(len, blocks)) <= 100
    np.testing.assert_array_equal(np.sort(np.concatenate(blocks)), np.arange(3000))


def test_a_row_is_not_its_own_candidate_even_among_duplicates():
    ids = candidates(np.ones((50, 3), np.float32), 20)[1]
    assert ids.shape == (50, 20)
    assert (ids != np.arange(50)[:, None]).all()
