from itertools import combinations

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

from hch_core.baselines import mdsh


def test_eigenfunctions_match_the_dense_graph_of_all_rows(rng):
    column = rng.beta(2, 3, (600, 1))
    clipped = np.clip(column, *np.quantile(column, [mdsh.TAIL, 1 - mdsh.TAIL]))
    graph = np.exp(-cdist(clipped, clipped, "sqeuclidean") / (2 * 0.15**2))
    eigenvalues, vectors = scipy.linalg.eigh(graph, np.diag(graph.sum(axis=1)))
    for mode, function in enumerate(mdsh.eigenfunctions(column, 0, 0.15)[:3], start=2):
        assert function.eigenvalue == pytest.approx(eigenvalues[-mode], abs=0.01)
        assert abs(np.corrcoef(function(column), vectors[:, -mode])[0, 1]) > 0.995


def test_affinity_equals_the_sum_over_all_outer_product_bits(rng):
    rows = np.float32(rng.uniform(size=(600, 3)) * [3, 1.5, 1])
    hasher = mdsh.learn(rows, 11, rng)
    signs, codes = np.where(hasher.project(rows) > 0, 1, -1), hasher.encode_queries(rows)
    axes = np.array([function.axis for function in hasher.functions])
    assert hasher.layers.max() > 0
    assert np.bincount(axes[hasher.layers == 0]).max() > 1
    expected = np.zeros((5, 600))
    for bits in (list(bits) for size in (1, 2, 3) for bits in combinations(range(11), size)):
        if len(set(axes[bits])) == len(bits) and len(set(hasher.layers[bits])) == 1:
            product = signs[:, bits].prod(axis=1)
            expected += hasher.weights[bits].prod() * np.outer(product[:5], product)
    affinity = hasher.affinity(codes[:5], codes)
    assert affinity.dtype == np.float32
    np.testing.assert_allclose(affinity, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("bits", "expected"), [(1, [1 / 2]), (2, [2 / 3, 1 / 3]), (3, [3 / 4, 1 / 2, 1 / 4])]
)
def test_the_bits_of_one_function_cut_the_rows_into_equal_parts(bits, expected, rng, monkeypatch):
    monkeypatch.setattr(mdsh, "MIN_WEIGHT", 1)
    rows = np.float32(rng.standard_normal((1000, 2)) * [10, 1])
    hasher = mdsh.learn(rows, bits, rng)
    np.testing.assert_allclose((hasher.project(rows) > 0).mean(axis=0), expected, atol=0.01)


def test_a_bit_weighs_its_functions_eigenvalue(rng):
    rows = np.float32(rng.standard_normal((20_000, 8)))
    ratio = 1 / (8 * mdsh.WIDTH**2)  # of an axis's variance to the kernel's
    exact = ratio / (1 + ratio)  # Mehler's formula, for a Gaussian axis that is not clipped
    np.testing.assert_allclose(mdsh.learn(rows, 8, rng).weights, exact, rtol=0.12)
