import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from hch_core.method.blocks import candidates
from hch_core.method.graph import (
    candidate_distances,
    class_pull,
    code_step,
    least_similarity_terms,
    mutual_weights,
    similarity_step,
)


def dense(ids, weights):
    matrix = np.zeros((len(ids), len(ids)))
    np.put_along_axis(matrix, ids, weights, axis=1)
    return matrix


@pytest.fixture
def block():
    rng = np.random.default_rng(0)
    distances, ids = candidates(rng.standard_normal((80, 5), np.float32), 12)
    return (
        ids.astype(np.int32),
        similarity_step(distances, "auto", 6)[0],
        rng.standard_normal((80, 7), np.float32),
    )


@pytest.mark.parametrize("classes", [1, 2, 4])
def test_the_h_step_reaches_the_dense_solution(block, classes):
    ids, weights, projected = block
    means, lam, beta = np.random.default_rng(1).standard_normal((classes, 7), np.float32), 0.7, 0.1
    s = (dense(ids, weights) + dense(ids, weights).T) / 2
    laplacian = np.diag(s.sum(axis=1)) - s
    if classes == 1:  # Eq. 22
        diagonal, right = lam + beta, lam * projected + beta * means[0]
    else:
        diagonal, right = lam - beta * (classes - 1), lam * projected - beta * means[1:].sum(axis=0)
    expected = np.linalg.solve(2 * laplacian + diagonal * np.eye(80), right)
    found = code_step(projected, ids, weights, lam, class_pull(means, 0, beta), sweeps=300)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def on_simplex(distances, alpha):
    return minimize(
        lambda s: distances @ s + alpha * s @ s,
        np.full(len(distances), 1 / len(distances)),
        method="SLSQP",
        bounds=[(0, 1)] * len(distances),
        constraints={"type": "eq", "fun": lambda s: s.sum() - 1},
        tol=1e-12,
    ).x


@pytest.mark.parametrize("alpha", [1e-3, 0.3, 1e3])
def test_the_s_step_matches_a_general_solver(alpha):
    distances = np.random.default_rng(0).random((6, 9), np.float32)
    weights, alphas = similarity_step(distances, alpha, 4)
    expected = np.array([on_simplex(row.astype(float), alpha) for row in distances])
    np.testing.assert_allclose(weights, expected, atol=2e-3)
    np.testing.assert_allclose(alphas, alpha, rtol=1e-3)
    terms = (expected * distances).sum(), alpha * (expected**2).sum()
    assert least_similarity_terms(distances, alphas) == pytest.approx(terms, rel=1e-2)


def test_with_alpha_0_all_weight_is_on_the_nearest():
    distances = np.float32([[3, 1, 2], [5, 5, 5]])
    assert least_similarity_terms(distances, np.zeros(2, np.float32)) == (6, 0)


def test_auto_alpha_is_the_optimum_with_that_many_neighbours():
    distances = np.random.default_rng(0).random((5, 20), np.float32)
    weights = similarity_step(distances, "auto", 10)[0]
    assert ((weights > 0).sum(axis=1) == 10).all()
    for row, found in zip(distances.astype(float), weights, strict=True):
        ordered = np.sort(row)
        np.testing.assert_allclose(found, on_simplex(row, (ordered[10] - ordered[:10]).sum() / 2), atol=1e-4)


def test_equal_distances_share_the_weight():
    np.testing.assert_allclose(similarity_step(np.ones((2, 20), np.float32), "auto", 10)[0], 0.05)


def test_candidate_distances_are_squared_euclidean(block):
    ids, _, h = block
    expected = np.take_along_axis(cdist(h, h, "sqeuclidean"), ids, axis=1)
    np.testing.assert_allclose(candidate_distances(h, ids), expected, rtol=1e-5)


def test_mutual_weights_mix_the_geometric_and_arithmetic_means(block):
    ids, weights, _ = block
    s, w = dense(ids, weights), dense(ids, mutual_weights(ids, weights, 0.1))
    np.testing.assert_allclose((w + w.T) / 2, 0.9 * np.sqrt(s * s.T) + 0.1 * (s + s.T) / 2, atol=1e-6)
