import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes

from hch_core.method.rotation import (
    cayley,
    fit_gradient,
    fit_loss,
    itq_rotation,
    polar,
    random_rotation,
    wen_yin,
)


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    phi = rng.standard_normal((200, 12)) * np.linspace(3, 0.3, 12)
    return phi, rng.standard_normal((200, 4)), random_rotation(12, 4, rng).astype(float)


def test_the_gradient_matches_finite_differences_of_the_residual(problem):
    phi, h, u = problem
    expected = np.zeros_like(u)
    for place in np.ndindex(u.shape):
        step = np.zeros_like(u)
        step[place] = 1e-5
        expected[place] = (np.sum((h - phi @ (u + step)) ** 2) - np.sum((h - phi @ (u - step)) ** 2)) / 2e-5
    np.testing.assert_allclose(fit_gradient(u, phi.T @ phi, phi.T @ h), expected, atol=1e-4)
    assert fit_loss(u, phi.T @ phi, phi.T @ h) == pytest.approx(np.sum((h - phi @ u) ** 2) - np.sum(h**2))


def test_the_small_solve_gives_the_full_cayley_transform(problem):
    phi, h, u = problem
    gradient = fit_gradient(u, phi.T @ phi, phi.T @ h)
    skew = 1e-3 * (gradient @ u.T - u @ gradient.T) / 2
    expected = np.linalg.solve(np.eye(12) + skew, (np.eye(12) - skew) @ u)
    np.testing.assert_allclose(cayley(u, gradient, 1e-3), expected, atol=1e-9)


def test_wen_yin_goes_downhill_and_stays_orthonormal(problem):
    phi, h, start = problem
    u = wen_yin(start, phi.T @ phi, phi.T @ h)
    np.testing.assert_allclose(u.T @ u, np.eye(4), atol=1e-6)
    assert np.sum((h - phi @ u) ** 2) < 0.5 * np.sum((h - phi @ start) ** 2)


def test_wen_yin_finds_a_planted_map(problem):
    phi, _, planted = problem
    start = polar(planted + 0.1 * np.random.default_rng(1).standard_normal(planted.shape))
    np.testing.assert_allclose(wen_yin(start, phi.T @ phi, phi.T @ phi @ planted), planted, atol=0.1)


def test_procrustes_is_scipys():
    rng = np.random.default_rng(0)
    phi, target = rng.standard_normal((2, 50, 6))
    np.testing.assert_allclose(polar(phi.T @ target), orthogonal_procrustes(phi, target)[0], atol=1e-6)


def test_with_more_bits_than_features_the_rows_are_orthonormal():
    rng = np.random.default_rng(0)
    u = itq_rotation(rng.standard_normal((100, 5), np.float32), 19, rng)
    np.testing.assert_allclose(u @ u.T, np.eye(5), atol=1e-5)
