"""Adaptive label correlation based asymmetric discrete hashing (Li et al.), for one modality.

With L the labels, G their rows at unit length, `S = 2 G G' - 1` and r bits, the codes B minimise

    |V W - L P|^2 + |L - L P|^2 + ALPHA |r S - V B'|^2 + BETA |B - V|^2 + ETA (|W|^2 + |P|^2)

where the latent V is centred with `V'V = n I`, and P holds the learnt correlations between labels.
"""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Matrix, unit
from hch_core.baselines import itq
from hch_core.baselines.hasher import Hasher
from hch_core.baselines.linear import LinearHasher, centre
from hch_core.method.rotation import polar

ANCHORS = 1000
ITERATIONS = 10
ALPHA, BETA, ETA = 1e-4, 1e-3, 1e-4
LAMBDA = 1e4  # the weight of the codes against that of the similarities, in the hash function
RIDGE = 1e-6  # as a share of the features' mean variance


@dataclass(frozen=True)
class KernelHasher(Hasher):
    """Hyperplanes over Gaussian similarities to anchors."""

    anchors: Matrix
    bandwidth: float
    planes: LinearHasher

    def project(self, rows: Matrix) -> Matrix:
        return self.planes.project(_features(rows, self.anchors, self.bandwidth))


def learn(rows: Matrix, bits: int, rng: np.random.Generator, classes: Matrix) -> KernelHasher:
    """Learn codes from the labels, then regress them on RBF features."""
    anchors = rows[rng.choice(len(rows), min(ANCHORS, len(rows)), replace=False)]
    bandwidth = 4 * float(rows.var(axis=0, dtype=np.float64).sum()) or 1.0  # twice the mean squared distance
    features = _features(rows, anchors, bandwidth)
    labels = classes.astype(np.float64)
    codes = learn_codes(labels, itq.learn(features, bits, rng).project(features), rng)
    directions = regression(features.astype(np.float64) - centre(features), codes, labels)
    return KernelHasher(anchors, bandwidth, LinearHasher.through_mean(features, directions))


def learn_codes(labels: Matrix, start: Matrix, rng: np.random.Generator) -> Matrix:
    """Alternate the closed-form steps for W, B, P and V, from `V = start`. The codes are -1 or 1."""
    (count, bits), classes = start.shape, labels.shape[1]
    latent, correlated = nearest_latent(start, rng), labels
    label_gram = 2 * labels.T @ labels + ETA * np.eye(classes)
    for _ in range(ITERATIONS):
        decoder = latent.T @ correlated / (count + ETA)
        codes = np.where(ALPHA * bits * similarity_times(labels, latent) + BETA * latent > 0, 1.0, -1.0)
        correlated = labels @ np.linalg.solve(label_gram, labels.T @ (latent @ decoder + labels))
        pull = correlated @ decoder.T + ALPHA * bits * similarity_times(labels, codes) + BETA * codes
        latent = nearest_latent(pull, rng)
    return codes


def similarity_times(labels: Matrix, matrix: Matrix) -> Matrix:
    """`S @ matrix`, without forming the n x n matrix S."""
    directions = unit(labels)
    return 2 * directions @ (directions.T @ matrix) - matrix.sum(axis=0)


def nearest_latent(target: Matrix, rng: np.random.Generator) -> Matrix:
    """The centred V with `V'V = n I` that maximises `tr(V' target)`.

    A trace of noise picks at random the directions that a target of low rank leaves free.
    """
    noisy = target + 1e-9 * (target.std() or 1.0) * rng.standard_normal(target.shape)
    return np.sqrt(len(target)) * polar(noisy - noisy.mean(axis=0))


def regression(features: Matrix, codes: Matrix, labels: Matrix) -> Matrix:
    """The U that minimises `|r S - X U B'|^2 + LAMBDA |B - X U|^2`, for features X."""
    bits = codes.shape[1]
    pull = bits * similarity_times(labels, codes) + LAMBDA * codes
    targets = np.linalg.solve(codes.T @ codes + LAMBDA * np.eye(bits), pull.T).T
    gram = features.T @ features
    ridge = RIDGE * (gram.diagonal().mean() or 1.0)
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), features.T @ targets)


def _features(rows: Matrix, anchors: Matrix, bandwidth: float) -> Matrix:
    origin = centre(anchors)
    rows, anchors = rows - origin, anchors - origin
    squared_distances = (rows**2).sum(axis=1)[:, None] + (anchors**2).sum(axis=1) - 2 * rows @ anchors.T
    return np.exp(-squared_distances / bandwidth)
