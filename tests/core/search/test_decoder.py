import numpy as np
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression

from hch_core.search.decoder import decoded_distances, decoder_sums, solve_decoder
from hch_core.search.rescoring import top_k


def test_decoded_distances_are_those_to_a_least_squares_fit():
    rng = np.random.default_rng(0)
    rows, queries = rng.standard_normal((500, 9), np.float32), rng.standard_normal((4, 9), np.float32)
    bits = rows @ rng.standard_normal((9, 13)) > 0.3
    codes = np.packbits(bits, axis=1, bitorder="little")
    decoder = solve_decoder(*decoder_sums(codes, rows, 13))
    every = cdist(queries, LinearRegression().fit(bits, rows).predict(bits), "sqeuclidean")
    for length in (5, 400):
        shortlists = rng.integers(0, 500, (4, length))
        expected = np.take_along_axis(every, shortlists, axis=1)
        np.testing.assert_allclose(
            decoded_distances(decoder, queries, codes, shortlists), expected, rtol=2e-3
        )


def test_equal_distances_rank_by_row():
    distances, rows = top_k(np.array([[2.0, 1, 1, 0.5, 1]]), np.array([[0, 9, 3, 7, 5]]), 3)
    assert (distances.tolist(), rows.tolist()) == ([[0.5, 1, 1]], [[7, 3, 5]])
