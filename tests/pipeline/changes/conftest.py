"""A series of small runs, trained as the flow trains it, and without Prefect."""

import numpy as np
import pandas as pd
import pytest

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


class Schedule:
    def __init__(self, folder):
        self.out, self.file = folder / "series", folder / "rows.parquet"

    def train(self, rows, keep_changes=True, overwrite=False, meanwhile=lambda: None, keep=None, **options):
        (rows if isinstance(rows, pd.DataFrame) else frame(rows)).to_parquet(self.file)
        checked = CheckedRequest(Request.of(self.file, self.out, **QUICK | options))
        with open_series(Location.of(self.out), checked, overwrite, keep_changes) as series:
            if not series.unchanged:
                with open_training(checked, Progress(), series.building) as training:
                    for stage in training.pending:
                        training.run(stage)
                    training.finish()
            meanwhile()
            published = series.publish()
            series.prune(Policy(keep=keep))
        return published.carried


@pytest.fixture
def schedule(tmp_path):
    return Schedule(tmp_path)


@pytest.fixture
def rows():
    return new_rows(np.random.default_rng(0), [f"s{number}" for number in range(40)])
