import faiss
import numpy as np
from scipy.linalg import subspace_angles
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA

from hch_core.baselines import ch, itq, lsh


def spans_principal_axes(directions, rows):
    axes = PCA(directions.shape[1], svd_solver="full").fit(rows).components_.T
    return subspace_angles(directions.astype(float), axes.astype(float)).max() < 1e-2


def test_lsh_bits_differ_as_often_as_the_angle_says(digits, rng):
    rows = digits[0][:30]
    bits = np.unpackbits(lsh.learn(rows, 8192, rng).encode_queries(rows), axis=1)
    angles = np.arccos(1 - pdist(rows - rows.mean(axis=0), "cosine"))
    np.testing.assert_allclose(pdist(bits, "hamming"), angles / np.pi, atol=0.03)


def test_bit_j_is_packed_as_faiss_packs_it(digits, rng):
    hasher = lsh.learn(digits[0], 24, rng)
    values, expected = hasher.project(digits[0]), np.empty((400, 3), np.uint8)
    faiss.real_to_binary(values.size, faiss.swig_ptr(values), faiss.swig_ptr(expected))
    np.testing.assert_array_equal(hasher.encode_queries(digits[0]), expected)


def test_itq_is_a_rotation_of_the_principal_axes(digits, rng):
    directions = itq.learn(digits[0], 12, rng).directions
    np.testing.assert_allclose(directions.T @ directions, np.eye(12), atol=1e-5)
    assert spans_principal_axes(directions, digits[0])


def test_itq_quantises_at_least_as_well_as_faiss(digits, rng):
    components = PCA(16, svd_solver="full").fit_transform(digits[0]).astype(np.float32, order="C")
    theirs = faiss.ITQMatrix(16)
    theirs.train(components)
    ours = itq.learn(digits[0], 16, rng).project(digits[0])
    assert np.abs(ours).mean() > 0.99 * np.abs(theirs.apply(components)).mean()


def test_ch_gives_each_cluster_its_own_axes_and_centre(rng):
    scales = np.array([3, 3, 3, 0.1, 0.1, 0.1])
    clusters = [rng.normal(centre, scale, (200, 6)) for centre, scale in [(-20, scales), (20, scales[::-1])]]
    hasher = ch.learn(np.float32(np.vstack(clusters)), 6, rng)
    for cluster in clusters:
        through_centre = np.abs(hasher.project(cluster).mean(axis=0)) < 1e-3
        assert through_centre.sum() == 3
        assert spans_principal_axes(hasher.directions[:, through_centre], cluster)
