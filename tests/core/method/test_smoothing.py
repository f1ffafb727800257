import numpy as np
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

from hch_core.method.blocks import candidates
from hch_core.method.graph import similarity_step
from hch_core.method.smoothing import add_anchor_sums, anchor_weights, solve_smoothing


def test_the_smoothed_anchors_are_the_dense_formula():
    rows = np.random.default_rng(0).standard_normal((150, 5), np.float32)
    anchors, (distances, ids) = rows[:20], candidates(rows, 10)
    weights = similarity_step(distances, "auto", 5)[0]
    sums = np.zeros((20, 20)), np.zeros((20, 20)), np.zeros((20, 5))
    add_anchor_sums(rows, anchor_weights(rows, anchors), (ids, weights), sums)

    to_anchors = cdist(rows, anchors, "sqeuclidean")
    first, seventh = np.sort(to_anchors)[:, :1], np.sort(to_anchors)[:, 6:7]
    z = normalize(np.exp(-3 * (to_anchors - first) / (seventh - first)) * (to_anchors < seventh), "l1")
    s = np.zeros((150, 150))
    np.put_along_axis(s, ids, weights, axis=1)
    s = (s + s.T) / 2
    degrees = np.diag(s.sum(axis=1))
    inverse = np.linalg.inv(z.T @ (degrees + 5 * (degrees - s)) @ z)
    expected = inverse @ z.T @ degrees @ (rows - np.average(rows, axis=0, weights=s.sum(axis=1)))
    for _ in range(2):
        expected = inverse @ z.T @ degrees @ z @ normalize(expected)
    np.testing.assert_allclose(solve_smoothing(*sums, 5), expected, atol=3e-3)
