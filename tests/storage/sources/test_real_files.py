import numpy as np
import pytest
import scipy.io

from hch_storage.sources.opening import open_labels, open_neighbors, open_source
from hch_storage.tables.columns import read_all


@pytest.fixture(autouse=True, scope="module")
def small_pieces():
    """Real files are read in pieces of the real size."""


@pytest.mark.parametrize("name", ["mnist", "cifar10-gist", "banking77"])
def test_the_benchmark_sets_match_numpy(real_data, name):
    source = open_source(real_data / f"{name}.npz")
    with np.load(real_data / f"{name}.npz") as arrays:
        assert np.array_equal(read_all(source.queries.vectors), arrays["test"])
        assert np.array_equal(read_all(source.rows.labels), arrays["train_labels"])


@pytest.mark.parametrize(
    ("name", "vectors", "labels"), [("reuters", "traindata", "traingnd"), ("ORL", "X", "Y")]
)
def test_files_saved_by_matlab_match_scipy(real_data, name, vectors, labels):
    path = real_data / "samples" / f"{name}.mat"
    table, expected = open_source(path).rows, scipy.io.loadmat(path)
    assert np.array_equal(read_all(table.vectors), expected[vectors])
    assert np.array_equal(read_all(table.labels), expected[labels].ravel())


@pytest.mark.parametrize(
    ("name", "shape", "start"),
    [
        ("siftsmall_query.fvecs", (100, 128), [1, 3, 11, 110]),
        ("sift256.fbin", (256, 128), [97, 18, 9, 9]),
        ("glove76.txt", (76, 50), [0.418, 0.24968, -0.41242, 0.1217]),
    ],
)
def test_published_vectors_start_as_their_authors_say(real_data, name, shape, start):
    vectors = read_all(open_source(real_data / "samples" / name).rows.vectors)
    assert (vectors.shape, vectors[0, :4].tolist()) == (shape, start)


def test_published_labels_and_ground_truth_load(real_data):
    labels = read_all(open_labels(real_data / "samples" / "t10k-labels-idx1-ubyte.gz"))
    assert np.bincount(labels).tolist() == [1000] * 10
    assert open_neighbors(real_data / "samples" / "siftsmall_groundtruth.ivecs").shape == (100, 100)
