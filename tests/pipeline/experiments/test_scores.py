"""Scores against a plain sort of every query's rows."""

from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import average_precision_score

from hch_core.metrics import Histograms
from hch_core.model.encoder import Encoder
from hch_core.numerics.threads import on_threads
from hch_pipeline.experiments.rankings import AffinityRanking, HammingRanking
from hch_pipeline.experiments.scores import RECALL_LEVELS, precisions_by_recall, scores
from hch_pipeline.inputs.queries import Queries

RNG = np.random.default_rng(0)


def bits_of(codes):
    return np.unpackbits(codes, axis=1).astype(np.float32)


def agreement(query_codes, codes):
    return -cdist(bits_of(query_codes), bits_of(codes), "cityblock")


@pytest.mark.parametrize("multiple", [False, True])
def test_an_affinity_without_ties_scores_as_scikit_learn_does(bench_of, multiple):
    rows, projection, weights = RNG.standard_normal((340, 6)), RNG.standard_normal((6, 256)), RNG.random(256)
    labels = np.column_stack([rows[:, :3] > 0.5, rows[:, 3] < 1]) if multiple else rows[:, :3].argmax(axis=1)
    labels[300:] |= np.array([0, 0, 1, 0], bool) if multiple else 0
    bench = bench_of(train=rows[:300], train_labels=labels[:300], test=rows[300:], test_labels=labels[300:])
    bench.store_truth(on_threads(1))

    class Weighted(Encoder):
        ranked_by = "affinity"

        def encode(self, vectors, n_jobs=None):
            return np.packbits(vectors @ projection > 0, axis=1)

        def affinity(self, queries, codes):
            return -cdist(bits_of(queries), bits_of(codes), "cityblock", w=weights)

    found = scores(bench, encoder := Weighted(), 256)
    ranks = encoder.affinity(encoder.encode(rows[300:]), encoder.encode(rows[:300]))
    relevant = labels[300:] @ labels[:300].T if multiple else labels[300:, None] == labels[:300]
    assert found["map"] == pytest.approx(np.mean(list(map(average_precision_score, relevant, ranks))))
    true, first = cdist(rows[300:], rows[:300]).argsort(axis=1)[:, :10], (-ranks).argsort(axis=1)[:, :100]
    assert found["recall"] == pytest.approx(np.mean(list(map(np.isin, true, first))))


@pytest.mark.parametrize("by_affinity", [False, True])
def test_ties_are_averaged_and_a_querys_own_row_is_left_out_wherever_it_lies(by_affinity):
    codes, labels = np.uint8([[0], [1], [1], [2], [3], [7], [3]]), np.array(list("aababaa"))
    own, query_codes = np.array([0, 2, 5]), np.uint8([[0], [3], [0]])  # as for KNNH, not the stored codes
    ranking = (
        AffinityRanking(query_codes, codes, agreement)
        if by_affinity
        else HammingRanking(query_codes, codes, 3)
    )
    levels = ranking.levels(Queries(query_codes, labels[own], None, own), labels)
    expected = []
    for row, closeness in zip(own, agreement(query_codes, codes), strict=True):
        orders = np.array(list(permutations(np.delete(np.arange(7), row))))
        hits = labels[orders[(np.diff(closeness[orders]) <= 0).all(axis=1)]] == labels[row]
        expected.append((hits.cumsum(axis=1) / np.arange(1, 7))[hits].mean())
    np.testing.assert_allclose(np.concatenate([each.average_precisions() for each in levels]), expected)


def test_precision_at_a_recall_is_that_at_the_row_which_reaches_it():
    relevant = np.array([RNG.permutation(300) < 100, np.zeros(300)], int)
    needed = np.rint(100 * np.array(RECALL_LEVELS)).astype(int)
    found = precisions_by_recall(Histograms(np.ones_like(relevant), relevant))
    np.testing.assert_allclose(found, [needed / (np.flatnonzero(relevant[0])[needed - 1] + 1), 0 * needed])


def test_within_one_tie_precision_is_the_share_of_relevant_rows():
    np.testing.assert_allclose(
        precisions_by_recall(Histograms(np.array([[0, 80]]), np.array([[0, 20]]))), 0.25
    )
