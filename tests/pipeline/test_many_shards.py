"""The same training in 300 shards and in 30,000 small ones.

The most take minutes, so they run only where HCH_TEST_LONG is set. Elsewhere 1,500 stand for them.
"""

import cProfile
import os
import pickle
from collections import Counter

import numpy as np
import pytest

from hch_core.training import job
from hch_pipeline import train, training
from hch_pipeline.execution.in_process import Threads
from hch_storage.objects import disk

pytestmark = pytest.mark.slow

SHARD_ROWS = {300: 32, 3000: 8, 30_000: 4} if os.environ.get("HCH_TEST_LONG") else {300: 32, 1500: 8}
METHODS = {
    "compact": {"cells": 4},
    "semantic": {"anchors": 32, "block_rows": 256, "iterations": 1, "refine_steps": 10, "landmarks": 8},
}


def measured(shards, preset, folder, monkeypatch):
    """The most bytes that each kind of task carried, and the calls that the driver made outside the tasks."""
    carried, profile = Counter(), cProfile.Profile()

    def run(self, task, items):
        for item in items:
            profile.disable()
            name = getattr(task, "func", task).__name__
            carried[name] = max(carried[name], len(pickle.dumps((task, item))))
            result = task(item)
            profile.enable()
            yield result

    monkeypatch.setattr(job, "_SHARD_ROWS", SHARD_ROWS[shards])
    monkeypatch.setattr(Threads, "__call__", run)
    monkeypatch.setattr(training, "suits_threads", lambda shape, compute: True)
    monkeypatch.setattr(disk, "sync", lambda path: None)
    rows = np.random.default_rng(0).normal(size=(shards * SHARD_ROWS[shards], 4)).astype(np.float32)
    np.save(source := folder / f"{shards}.npy", rows)
    with profile:
        train(source, folder / str(shards), preset=preset, bits=16, queries=rows[:200], **METHODS[preset])
    return carried, sum(entry.callcount for entry in profile.getstats())


@pytest.mark.parametrize("preset", METHODS)
def test_tasks_stay_small_and_the_drivers_work_follows_the_shards(preset, tmp_path, monkeypatch):
    (tmp_path / "warm").mkdir()
    few = measured(300, preset, tmp_path / "warm", monkeypatch)[0]  # which also imports and compiles
    fewer, most = list(SHARD_ROWS)[-2:]
    (_, some_calls), (many, many_calls) = (measured(n, preset, tmp_path, monkeypatch) for n in (fewer, most))
    assert {name: size for name, size in many.items() if size > 2 * few.get(name, max(few.values()))} == {}
    assert many_calls / most <= some_calls / fewer
