import numpy as np
import pytest

from hch_pipeline import train
from hch_pipeline.execution.in_process import suits_threads
from hch_pipeline.options import Compute


@pytest.mark.parametrize(
    ("shape", "compute", "on_threads"),
    [
        ((60_000, 784), Compute(), True),
        ((1_000_000, 8), Compute(), False),
        ((100_000, 1536), Compute(), False),
        ((100, 8), Compute(workers=1), False),
        ((100, 8), Compute(memory_limit="1GiB"), False),
        ((100, 8), Compute(scheduler="tcp://127.0.0.1:1"), False),
    ],
)
def test_only_a_small_source_for_which_nobody_asks_for_dask_gets_threads(shape, compute, on_threads):
    assert suits_threads(shape, compute) == on_threads


def test_a_schedulers_address_in_the_environment_asks_for_dask(monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tcp://127.0.0.1:1")
    assert not suits_threads((100, 8), Compute())


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["semantic", "compact"])
def test_threads_and_workers_give_the_same_codes_and_scores(digits_file, preset, tmp_path):
    threads = train(digits_file, tmp_path / "threads", preset=preset)
    workers = train(digits_file, tmp_path / "workers", preset=preset, workers=2)
    np.testing.assert_array_equal(threads.codes, workers.codes)
    assert threads.scores == workers.scores
