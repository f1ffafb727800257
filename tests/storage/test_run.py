import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression

from hch_core import InputError
from hch_pipeline import train
from hch_storage import open_run


@pytest.fixture(scope="module")
def euclidean(digits_file, tmp_path_factory):
    return train(digits_file, tmp_path_factory.mktemp("euclidean") / "run", preset="neighbors", workers=1)


def hamming(run, queries):
    return np.bitwise_count(run.model.encode(queries)[:, None] ^ run.codes).sum(axis=2)


def test_search_ranks_by_hamming_distance_then_row(digits, digits_run):
    run = open_run(digits_run)
    distances, ids = run.search(digits["test"], k=5)
    np.testing.assert_array_equal(ids, np.argsort(hamming(run, digits["test"]), kind="stable")[:, :5])
    np.testing.assert_array_equal(distances, np.sort(hamming(run, digits["test"]))[:, :5])


def test_radius_search_gives_the_ball(digits, digits_run):
    run = open_run(digits_run)
    offsets, _, ids = run.search_radius(digits["test"][0], 4)
    assert offsets.tolist() == [0, len(ids)]
    assert sorted(ids) == np.flatnonzero(hamming(run, digits["test"][0]) <= 4).tolist()


def test_exact_rescoring_of_every_row_is_exact_search(digits, euclidean):
    distances, ids = open_run(euclidean.path).search(digits["test"], rescore="exact", shortlist=5000)
    every = cdist(digits["test"], digits["train"])
    np.testing.assert_allclose(distances, np.sort(every)[:, :10], rtol=1e-5)
    np.testing.assert_allclose(distances, np.take_along_axis(every, ids, axis=1), rtol=1e-5)


def test_under_cosine_rescoring_gives_cosine_distances(digits, digits_run):
    distances, ids = open_run(digits_run).search(5 * digits["test"], rescore="exact")
    every = cdist(digits["test"], digits["train"], "cosine")
    np.testing.assert_allclose(distances, np.take_along_axis(every, ids, axis=1), atol=1e-6)


def test_under_cosine_a_zero_vector_is_at_distance_one(digits, tmp_path):
    np.save(tmp_path / "rows.npy", np.vstack([np.zeros(64), digits["train"][:50]]))
    run = train(tmp_path / "rows.npy", tmp_path / "run", workers=1)
    distances, ids = run.search(np.vstack([np.zeros(64), digits["test"][0]]), k=51, rescore="exact")
    np.testing.assert_allclose(distances[0], 1, rtol=1e-5)
    assert (ids[1, -1], distances[1, -1]) == (0, pytest.approx(1, rel=1e-5))


def test_decoder_rescoring_ranks_by_a_least_squares_fit(digits, euclidean):
    bits = np.unpackbits(euclidean.codes, axis=1).astype(float)
    every = cdist(digits["test"], LinearRegression().fit(bits, digits["train"]).predict(bits))
    distances = euclidean.search(digits["test"], rescore="decoder", shortlist=1500).distances
    np.testing.assert_allclose(distances, np.sort(every)[:, :10], rtol=2e-3)


@pytest.mark.parametrize("rescore", [None, "decoder", "exact"])
def test_k_above_the_row_count_gives_every_row_once(digits, euclidean, rescore):
    ids = euclidean.search(digits["test"][0], k=9999, rescore=rescore).ids
    np.testing.assert_array_equal(np.sort(ids), [np.arange(1500)])


@pytest.mark.parametrize(
    ("queries", "options", "message"),
    [
        (np.ones((2, 63)), {}, "63 columns, but the training rows have 64"),
        (np.full((2, 64), np.inf), {}, r"row 0 holds infinity \(2 such rows\)"),
        (np.ones(64), {"probe": 2}, "probe counts the cells of the preset compact"),
        (np.ones(64), {"rescore": "best"}, "decoder, fine, exact"),
        (np.ones(64), {"rescore": "exact", "shortlist": 5}, "from 10"),
    ],
)
def test_bad_queries_are_named(euclidean, queries, options, message):
    with pytest.raises(InputError, match=message):
        euclidean.search(queries, **options)
