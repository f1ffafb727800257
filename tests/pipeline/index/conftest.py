"""Runs that are large enough for a search to pass over most of their lists."""

import shutil

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hch_pipeline import train

COUNT, COLUMNS = 20_000, 16
_RNG = np.random.default_rng(0)
_CENTRES = _RNG.standard_normal((60, COLUMNS))
_ALL = np.float32(
    _CENTRES[_RNG.integers(60, size=COUNT + 400)] + 0.6 * _RNG.standard_normal((COUNT + 400, COLUMNS))
)
ROWS, QUERIES = _ALL[:COUNT], _ALL[COUNT:]
LABELS = np.arange(COUNT) % 1000
EVERY_LIST = 65_000


def distances(queries, rows, metric="euclidean"):
    return -np.float64(queries) @ rows.T if metric == "dot" else cdist(queries, rows, metric)


def recall(found, rows=ROWS, metric="euclidean", queries=QUERIES):
    k = found.shape[1]
    truth = np.argpartition(distances(queries, rows, metric), k, axis=1)[:, :k]
    return np.mean(list(map(np.isin, truth, found)))


@pytest.fixture(scope="session")
def indexed(tmp_path_factory):
    """The folder of a run of ROWS with these options. Change only its copy."""
    made = {}

    def get(**options):
        if (key := tuple(options.items())) not in made:
            options = {"preset": "compact", "bits": 32, "labels": LABELS, "train_rows": 5000} | options
            made[key] = train(ROWS, tmp_path_factory.mktemp("indexed") / "run", **options).path
        return made[key]

    return get


@pytest.fixture
def copied(indexed, tmp_path):
    return lambda **options: shutil.copytree(indexed(**options), tmp_path / "run")
