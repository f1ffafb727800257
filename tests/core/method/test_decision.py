from itertools import combinations

import numpy as np
import pytest
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel

from hch_core.method.decision import class_boundaries, feature_losses, feature_weights, regression_sums


@pytest.mark.parametrize("planted", [0, 4, 7])
def test_a_planted_decision_feature_is_found(planted):
    rows = np.random.default_rng(planted).standard_normal((2000, 8))
    others = np.delete(rows, planted, axis=1)
    rows[:, planted] = (others**2).sum(axis=1)  # uncorrelated with each of them, so only a kernel sees it
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    losses = feature_losses(*regression_sums(rows[128:], rows[:128], range(8)), penalty=1e-3, pace=1)
    assert feature_weights(losses, 1).argmax() == planted
    assert losses[planted] < 0.3 < np.delete(losses, planted).min()


def test_each_kernel_leaves_out_its_own_column():
    rows = np.random.default_rng(0).standard_normal((60, 4))
    grams, crosses = regression_sums(rows[10:], rows[:10], range(2, 3))
    gamma = 2 / np.median(euclidean_distances(rows[10:], rows[:10], squared=True))
    kernel = rbf_kernel(np.delete(rows[10:], 2, axis=1), np.delete(rows[:10], 2, axis=1), gamma)
    np.testing.assert_allclose(grams[0], np.cov(kernel.T, bias=True), atol=1e-12)
    np.testing.assert_allclose(
        crosses[0], np.cov(kernel.T, rows[10:, 2], bias=True)[-1, :-1] / rows[10:, 2].std()
    )


def test_weights_follow_equation_13():
    np.testing.assert_allclose(feature_weights(np.array([0, 0.5, 2, 3]), pace=2), [1, 0.75, 0, 0])


def test_hyper_classes_are_the_best_of_all_cuts():
    rng = np.random.default_rng(0)
    values = np.sort(
        np.concatenate([rng.normal(centre, 0.5, size) for centre, size in ((0, 20), (5, 12), (9, 15))])
    )
    best = min(
        combinations(range(1, len(values)), 2),
        key=lambda cuts: sum(len(part) * part.var() for part in np.split(values, cuts)),
    )
    assert tuple(np.searchsorted(values, class_boundaries(values, 3))) == best


def test_there_are_no_more_hyper_classes_than_values():
    assert class_boundaries(np.array([1.0] * 99 + [3.0]), 5).tolist() == [2.0]
