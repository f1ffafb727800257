import numpy as np
import pytest

from hch_core.numerics.threads import on_threads
from hch_pipeline.execution.local_cluster import local_client
from hch_pipeline.experiments.bench import Bench
from hch_pipeline.inputs.opening import open_inputs
from hch_pipeline.options import Compute, EvaluationInputs
from hch_pipeline.stages.ingest import ingest
from hch_storage.objects.location import Location
from hch_storage.sources.read_options import ReadOptions


@pytest.fixture(scope="module")
def scheduler():
    """One worker process for a module's tests, which spares each its start."""
    with local_client(Compute(workers=1), 1) as client:
        yield client.scheduler.address


@pytest.fixture(scope="session")
def small(digits):
    return {name: array[: 600 if "train" in name else 100] for name, array in digits.items()}


@pytest.fixture
def saved(tmp_path):
    def save(name="rows", **arrays):
        np.savez(path := tmp_path / f"{name}.npz", **arrays)
        return path

    return save


@pytest.fixture
def source(saved, small):
    return saved(**small)


@pytest.fixture
def bench_of(saved, tmp_path):
    def bench(metric="euclidean", max_queries=None, **arrays):
        inputs, place = (
            open_inputs(str(saved(**arrays)), ReadOptions(), EvaluationInputs()),
            Location.of(tmp_path / "data"),
        )
        return Bench(ingest(inputs, place, on_threads(1), 0)[0], place, metric, max_queries)

    return bench
