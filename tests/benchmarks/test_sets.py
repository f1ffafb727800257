import gzip

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.datasets import __main__ as datasets
from benchmarks.sets import SearchSet
from benchmarks.simulation import Cluster, simulated
from benchmarks.tracing import Phase


@pytest.mark.parametrize(("named", "measure"), [("angular", "cosine"), ("euclidean", "euclidean")])
def test_an_ann_benchmarks_file_gives_its_queries_neighbours_and_metric(tmp_path, named, measure):
    rng = np.random.default_rng(0)
    rows, queries = rng.standard_normal((500, 8)) * rng.uniform(1, 5, (500, 1)), rng.standard_normal((20, 8))
    ranked = np.argsort(cdist(queries, rows, measure), axis=1)
    with h5py.File(tmp_path / "set.hdf5", "w") as file:
        file.attrs["distance"] = named
        file["train"], file["test"], file["neighbors"] = rows, queries, ranked[:, :100]
    data = SearchSet.load(tmp_path / "set.hdf5")
    assert data.metric == measure
    np.testing.assert_array_equal(data.true_neighbors(), ranked[:, :10])
    np.testing.assert_array_equal(np.sort(data.true_neighbors(np.ones(500, bool))), np.sort(ranked[:, :10]))
    assert data.recall(ranked[:, 3:13], data.true_neighbors()) == pytest.approx(0.7, abs=0.02)


def test_a_download_with_other_items_is_refused(tmp_path):
    for stem in ("train", "t10k"):
        (tmp_path / f"{stem}-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16 + 784)))
        (tmp_path / f"{stem}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8 + 1)))
    with pytest.raises(SystemExit, match="digest"):
        datasets.main("mnist", tmp_path, tmp_path / "data")
    assert not (tmp_path / "data").exists()


def test_the_simulation_shares_tasks_among_workers_and_not_the_drivers_work():
    trace = [Phase("work", before=5, seconds=[2.0] * 40, bytes=[0] * 40)]
    assert [simulated(trace, Cluster(workers)) for workers in (1, 4, 100)] == [85, 25, 7]
