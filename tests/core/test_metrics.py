from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score

from hch_core import InputError
from hch_core.metrics import histograms, label_scores, mean_average_precision, neighbor_recall


def tie_orders(distances, relevant):
    """The relevance of the ranking, for every order of the tied rows."""
    orders = (list(order) for order in permutations(range(len(distances))))
    return [relevant[order] for order in orders if (np.diff(distances[order]) >= 0).all()]


def average_precision(ranking):
    return (ranking.cumsum() / np.arange(1, len(ranking) + 1))[ranking].mean() if ranking.any() else 0


@given(st.lists(st.tuples(st.integers(0, 7), st.booleans()), min_size=1, max_size=6), st.integers(1, 7))
def test_metrics_are_means_over_all_tie_orders(rows, k):
    codes, relevant = np.array([[code] for code, _ in rows], np.uint8), np.array([label for _, label in rows])
    counts = histograms(np.zeros((1, 1), np.uint8), codes, np.array([True]), relevant, bits=3)
    rankings = tie_orders(np.bitwise_count(codes[:, 0]).astype(int), relevant)
    assert counts.average_precisions()[0] == pytest.approx(np.mean([*map(average_precision, rankings)]))
    at_k = np.mean([average_precision(ranking[:k]) for ranking in rankings])
    assert counts.average_precisions_at(k)[0] == pytest.approx(at_k)
    assert counts.precision_at(k) == pytest.approx(np.mean([ranking[:k].mean() for ranking in rankings]))


def test_without_ties_map_is_scikit_learns():
    codes = np.packbits(np.tri(200, dtype=bool), axis=1)  # row i is at distance i + 1 from zero
    labels = np.random.default_rng(0).integers(0, 3, 200)
    found = mean_average_precision(np.zeros((1, 25), np.uint8), codes, [1], labels)
    assert found == pytest.approx(average_precision_score(labels == 1, -np.arange(200)))


@pytest.mark.parametrize("form", ["numbers", "text", "matrix"])
@pytest.mark.parametrize(("bits", "count"), [(13, 300), (64, 9000), (130, 2100)])
def test_precision_and_recall_by_radius_are_brute_force(form, bits, count):
    rng = np.random.default_rng(0)
    codes = np.packbits(rng.random((count + 20, bits)) < 0.3, axis=1, bitorder="little")
    labels = rng.random((count + 20, 5)) < 0.3 if form == "matrix" else rng.integers(0, 5, count + 20)
    relevant = labels[:20] @ labels[20:].T if form == "matrix" else labels[:20, None] == labels[20:]
    labels = labels.astype(np.dtypes.StringDType()) if form == "text" else labels
    scores = label_scores(
        histograms(codes[part], codes[20:], labels[part], labels[20:], bits)
        for part in (slice(7), slice(7, 20))
    )
    distances = np.bitwise_count(codes[:20, None] ^ codes[20:]).sum(axis=2)
    for radius in range(bits + 1):
        inside = distances <= radius
        hits = (inside & relevant).sum(axis=1)
        assert scores["precision_by_radius"][radius] == pytest.approx(
            np.mean(hits / inside.sum(axis=1).clip(1))
        )
        assert scores["recall_by_radius"][radius] == pytest.approx(
            np.mean(hits / relevant.sum(axis=1).clip(1))
        )
    assert scores["precision_radius_2"] == scores["precision_by_radius"][2]


def test_an_empty_ball_scores_zero():
    codes = np.array([[0], [255]], np.uint8)
    scores = label_scores([histograms(codes, codes[:1], np.array([1, 1]), np.array([1]), 8)])
    assert scores["precision_radius_2"] == 0.5


def test_queries_without_a_relevant_row_are_counted():
    codes = np.zeros((2, 1), np.uint8)
    scores = label_scores([histograms(codes, codes, np.array([1, 2]), np.array([1, 1]), 8)])
    assert (scores["map"], scores["unmatched_queries"]) == (0.5, 1)


def test_text_labels_are_not_compared_with_numbers():
    codes = np.zeros((1, 1), np.uint8)
    with pytest.raises(InputError, match="numbers, but these are text"):
        mean_average_precision(codes, codes, ["1"], [1])


def test_recall_is_the_share_of_true_neighbours_found():
    assert neighbor_recall(np.array([[1, 2], [3, 4]]), np.array([[2, 9, 1], [4, 1, 2]])) == 0.75
