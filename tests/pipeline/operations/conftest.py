"""Small runs with ids and labels."""

import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from hch_pipeline import train
from hch_pipeline.execution.in_process import Threads
from hch_pipeline.progress import Progress

COLUMNS = 12


@contextmanager
def without_cluster():
    """Tasks that were meant for workers run on threads."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "hch_pipeline.execution.cluster.open_cluster",
            contextmanager(lambda *given: (yield Threads(Progress()))),
        )
        yield


def random_rows(rng, ids):
    """{id: (vector, label)}"""
    labels = rng.integers(0, 4, len(ids))
    vectors = (
        rng.standard_normal((len(ids), COLUMNS), np.float32)
        + np.eye(4, COLUMNS, dtype=np.float32)[labels] * 3
    )
    return {name: (vector, "abcd"[label]) for name, vector, label in zip(ids, vectors, labels, strict=True)}


def saved(path, rows):
    vectors, labels = zip(*rows.values(), strict=True)
    pd.DataFrame({"id": list(rows), "embedding": list(vectors), "label": labels}).to_parquet(path)
    return path


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The run of a preset and a kind of id, and its rows."""
    made = {}

    def get(preset, kind=str, **settings):
        if (key := (preset, kind, *settings.items())) not in made:
            folder = tmp_path_factory.mktemp(preset)
            rows = random_rows(
                np.random.default_rng(0),
                [kind(7 * number) if kind is int else f"n{number}" for number in range(400)],
            )
            run = train(
                saved(folder / "rows.parquet", rows), folder / "run", preset=preset, bits=20, **settings
            )
            made[key] = run.path, rows
        return made[key]

    return get


@pytest.fixture
def copied(trained, tmp_path):
    def copy(*given, **settings):
        path, rows = trained(*given, **settings)
        return shutil.copytree(path, tmp_path / "run"), dict(rows)

    return copy
