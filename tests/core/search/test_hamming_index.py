import faiss
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hch_core import HammingIndex, InputError


def clustered_codes(count, bits, seed):
    """Few centres with a few bits flipped, so that ties and small distances abound."""
    rng = np.random.default_rng(seed)
    centres = np.random.default_rng(0).random((20, bits)) < 0.5
    flipped = centres[rng.integers(0, 20, count)] ^ (rng.random((count, bits)) < 2 / bits)
    return np.packbits(flipped, axis=1, bitorder="little")


def all_distances(queries, codes):
    return np.bitwise_count(queries[:, None] ^ codes).sum(axis=2, dtype=int)


@pytest.mark.parametrize("bits", [1, 7, 64, 65, 256, 1000, 4096])
@pytest.mark.parametrize("threads", [1, 2])
def test_distances_are_those_of_faiss(bits, threads):
    codes, queries = clustered_codes(5000, bits, 1), clustered_codes(30, bits, 2)
    peer = faiss.IndexBinaryFlat(8 * codes.shape[1])
    peer.add(codes)
    np.testing.assert_array_equal(
        HammingIndex(codes).search(queries, 100, threads)[0], peer.search(queries, 100)[0]
    )


@given(st.integers(0, 300), st.integers(1, 200), st.integers(1, 400))
def test_ties_rank_by_row_and_k_is_capped(count, bits, k):
    codes, queries = clustered_codes(count, bits, 1), clustered_codes(3, bits, 2)
    ids = HammingIndex(codes).search(queries, k)[1]
    np.testing.assert_array_equal(ids, np.argsort(all_distances(queries, codes), kind="stable")[:, :k])


@pytest.mark.parametrize(
    ("bits", "radius"), [(8, 1), (20, 0), (30, 2), (64, 2), (100, 3), (256, 7), (64, 70)]
)
@pytest.mark.parametrize("queries", [3, 1700])  # few are scanned, and many use hash tables
def test_radius_search_finds_just_the_ball_in_order(bits, radius, queries):
    codes, asking = clustered_codes(700, bits, 1), clustered_codes(queries, bits, 2)
    index, every = HammingIndex(codes), all_distances(asking, codes)
    for limit in (radius, max(radius - 1, 0)):
        offsets, distances, ids = index.search_radius(asking, limit)
        order = np.argsort(every, kind="stable")
        inside = np.sort(every) <= limit
        np.testing.assert_array_equal(np.diff(offsets), inside.sum(axis=1))
        np.testing.assert_array_equal(ids, order[inside])
        np.testing.assert_array_equal(distances, np.sort(every)[inside])


def test_one_code_none_and_strided_ones_are_queries():
    codes = clustered_codes(100, 64, 1)
    index = HammingIndex(np.asfortranarray(codes))
    assert index.search(codes[7], 1)[0].tolist() == [[0]]
    assert index.search(codes[::2], 1)[0].max() == 0
    assert index.search(codes[:0], 5)[1].shape == (0, 5)
    assert index.search_radius(codes[:0], 2)[0].tolist() == [0]


@pytest.mark.parametrize(
    ("queries", "k", "message"),
    [
        (np.zeros((1, 4), np.uint8), 1, "4 bytes, but the index holds codes of 8"),
        (np.zeros((1, 8)), 1, "float64"),
        (np.zeros((1, 8), np.uint8), 0, "k is 0"),
    ],
)
def test_bad_queries_are_refused(queries, k, message):
    with pytest.raises(InputError, match=message):
        HammingIndex(np.zeros((3, 8), np.uint8)).search(queries, k)
