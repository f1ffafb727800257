"""The U step: orthonormal maps from features to bits."""

import numpy as np

from hch_core.arrays import Matrix

_ITQ_ROUNDS = 50
_ITQ_ROWS = 20_000
_TRIAL_ROWS = 4000
_TRIAL_BITS = 512  # over all the draws
_CAYLEY_STEPS = 100
_HALVINGS = 30


def signs(values: Matrix) -> Matrix:
    """+1 above zero, else -1."""
    return ((values > 0).view(np.int8) * 2 - 1).astype(np.float32)


def polar(matrix: Matrix) -> Matrix:
    """Procrustes: the U with orthonormal columns (rows, if it is wide) that maximises tr(U' matrix)."""
    left, _, right = np.linalg.svd(matrix.astype(np.float64), full_matrices=False)
    return (left @ right).astype(np.float32)


def random_rotation(rows: int, columns: int, rng: np.random.Generator) -> Matrix:
    return polar(rng.standard_normal((rows, columns)))


def best_random_rotation(features: Matrix, bits: int, rng: np.random.Generator) -> Matrix:
    """Of a few random rotations, the one that loses least by taking signs. Short codes depend on the draw."""
    sample, draws = features[:_TRIAL_ROWS], max(_TRIAL_BITS // bits, 1)
    rotations = (random_rotation(features.shape[1], bits, rng) for _ in range(draws))
    return max(rotations, key=lambda rotation: np.abs(sample @ rotation).sum())


def itq_rotation(features: Matrix, bits: int, rng: np.random.Generator) -> Matrix:
    """Iterative quantisation (Gong and Lazebnik) of centred features, on a sample of them."""
    sample = features[rng.permutation(len(features))[:_ITQ_ROWS]]
    rotation = random_rotation(features.shape[1], bits, rng)
    for _ in range(_ITQ_ROUNDS):
        rotation = polar(sample.T @ signs(sample @ rotation))
    return rotation


def fit_loss(u: Matrix, gram: Matrix, cross: Matrix) -> float:
    """|H - Phi U|^2 less a constant (Eq. 38), from gram = Phi'Phi and cross = Phi'H."""
    return float(np.sum(u * (gram @ u - 2 * cross)))


def fit_gradient(u: Matrix, gram: Matrix, cross: Matrix) -> Matrix:
    return 2 * (gram @ u - cross)


def cayley(u: Matrix, gradient: Matrix, step: float) -> Matrix:
    """Wen and Yin's move from `u` along the Stiefel manifold, by a solve of size 2 * bits."""
    left, right = np.hstack([gradient, u]), np.hstack([u, -gradient])
    inner = np.eye(left.shape[1]) + step / 2 * (right.T @ left)
    return u - step * left @ np.linalg.solve(inner, right.T @ u)


def wen_yin(start: Matrix, gram: Matrix, cross: Matrix) -> Matrix:
    """Descend `fit_loss` over orthonormal U by Cayley steps with a backtracking line search."""
    if start.shape[0] <= start.shape[1]:  # UU' = I makes the quadratic term constant
        return polar(cross)
    u, step = start.astype(np.float64), 1 / np.trace(gram)
    loss = fit_loss(u, gram, cross)
    for _ in range(_CAYLEY_STEPS):
        gradient = fit_gradient(u, gram, cross)
        for _ in range(_HALVINGS):
            moved = cayley(u, gradient, step)
            if (moved_loss := fit_loss(moved, gram, cross)) < loss:
                break
            step /= 2
        else:
            break
        u, loss, step = moved, moved_loss, 2 * step
    return polar(u)
