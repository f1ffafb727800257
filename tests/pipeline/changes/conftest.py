"""A series of small runs, trained as the flow trains it, and without Prefect."""

import numpy as np
import pandas as pd
import pytest

from hch_pipeline import train
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress
from hch_pipeline.series import Policy, open_series
from hch_pipeline.training import open_training
from hch_storage import open_run
from hch_storage.objects.location import Location
from hch_storage.run import Run

QUICK = {"preset": "neighbors", "bits": 8, "iterations": 0, "landmarks": 2, "metadata": ["note"]}


def frame(rows):
    """From {id: (vector, note)}."""
    vectors, notes = zip(*rows.values(), strict=True)
    return pd.DataFrame({"id": list(rows), "embedding": list(vectors), "note": notes})


def contents(run):
    """{id: (vector, note)}, as a search finds them."""
    run = run if isinstance(run, Run) else open_run(run)
    ids, corners = run.ids.tolist(), np.vstack([np.zeros(run.model.columns), np.eye(run.model.columns)])
    hits = run.search(corners, len(run), rescore="exact", shortlist=len(run))
    assert len(set(ids)) == len(ids)
    squares = np.array(
        [[dict(zip(i, d**2, strict=True))[each] for each in ids] for d, i in zip(*hits, strict=True)]
    )
    vectors = np.round(
        (squares[0] + 1 - squares[1:]) / 2
    ).T  # whole numbers, from their distances to the corners
    notes = dict(zip(hits.ids[0].tolist(), hits.metadata["note"][0].tolist(), strict=True))
    return {each: (vector.tolist(), notes[each]) for each, vector in zip(ids, vectors, strict=True)}


def new_rows(rng, ids, columns=6):
    return {
        each: (np.float64(rng.integers(-9, 10, columns)).tolist(), f"n{rng.integers(99)}") for each in ids
    }


def train_in_series(
    source, out, keep_changes=True, overwrite=False, meanwhile=lambda: None, keep=None, **options
):
    checked = CheckedRequest(Request.of(source, out, **QUICK | options))
    with open_series(Location.of(out), checked, overwrite, keep_changes) as series:
        if not series.unchanged:
            with open_training(checked, Progress(), series.building) as training:
                for stage in training.pending:
                    training.run(stage)
                training.finish()
        meanwhile()
        published = series.publish()
        series.prune(Policy(keep=keep))
    return published.carried


class Schedule:
    def __init__(self, folder):
        self.out, self.file = folder / "series", folder / "rows.parquet"

    def train(self, rows, *given, **options):
        (rows if isinstance(rows, pd.DataFrame) else frame(rows)).to_parquet(self.file)
        return train_in_series(self.file, self.out, *given, **options)


@pytest.fixture
def schedule(tmp_path):
    return Schedule(tmp_path)


@pytest.fixture
def rows():
    return new_rows(np.random.default_rng(0), [f"s{number}" for number in range(40)])


class Lake:
    """A source of Parquet files, each with {id: (vector, note)}."""

    def __init__(self, folder):
        self.path, self.out, self.files = folder / "lake", folder / "run", {}
        self.path.mkdir()

    @property
    def rows(self):
        return {key: row for rows in self.files.values() for key, row in rows.items()}

    def write(self, **files):
        """A file without rows is deleted."""
        for name, rows in files.items():
            self.files[name] = rows
            if rows:
                frame(rows).to_parquet(self.path / f"{name}.parquet")
            else:
                (self.path / f"{name}.parquet").unlink(missing_ok=True)

    def train(self, **options):
        return train(self.path, self.out, **QUICK | {"overwrite": True, "keep_changes": True} | options)


@pytest.fixture
def lake(tmp_path, rows):
    lake, items = Lake(tmp_path), list(rows.items())
    lake.write(a=dict(items[:15]), b=dict(items[15:30]), c=dict(items[30:]))
    return lake
