"""What a release has stored must open in every later one. Never write these files again: add new ones.

v1 is commit e1dd5d0's, v2 is 1991194's and v3 is 3520ae9's. All are made from `rows.csv`. `added` was trained
on its first 40 rows, and given the other 10 with `hch add`. So was each `changed-` run of v2, whose first 5
rows were then replaced and 3 others removed; `vacuumed` is one of those. `hits.json` has the hits of the
first 8 rows plus 0.25.
"""

import json

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hch_core import InputError
from hch_core.numerics.threads import on_threads
from hch_core.settings import ADDED_SETTINGS
from hch_pipeline import add, index, train
from hch_pipeline.experiments.compare import Comparison
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.operations.score import score_run
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress
from hch_pipeline.series import open_series
from hch_storage import load_model, open_run
from hch_storage.folder.finding import open_reader
from hch_storage.folder.verifying import verify
from hch_storage.objects.location import Location
from hch_storage.sources.read_options import ReadOptions
from tests.processes import hch_here
from tests.released.conftest import only

PRESETS = ["semantic", "neighbors", "paper"]


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


CHANGED = [*(f"changed-{preset}" for preset in [*PRESETS, "compact"]), "vacuumed"]
RUNS = [
    *(("v1", name) for name in [*PRESETS, "added", "series"]),
    *(("v2", name) for name in [*PRESETS, "compact", "compact-cosine", "series", *CHANGED]),
    *(("v3", name) for name in [*PRESETS, "compact", "metadata", "series"]),
]


@pytest.mark.parametrize(("release", "name"), RUNS, indirect=["release"])
def test_a_released_run_opens_whole(release, table, name):
    if name in CHANGED:
        table = table.iloc[np.r_[5:50, 0:5]]
    vectors, run = table.filter(like="f").to_numpy(), open_run(name)
    assert verify(open_reader(Location(name)), on_threads(1)) > 5
    assert run.ids.tolist() == table["id"].tolist()
    np.testing.assert_array_equal(load_model(f"{run.path}/model.npz").encode(vectors), run.codes)
    assert run.search(vectors, 1, rescore="exact").ids[:, 0].tolist() == table["id"].tolist()
    assert run.settings.keys() >= ADDED_SETTINGS.keys()


@only("v2")
def test_a_released_run_gives_the_hits_that_it_gave(release, table):
    queries = table.filter(like="f").to_numpy()[:8] + 0.25
    for name, then in json.loads((release / "hits.json").read_text()).items():
        hits = open_run(name).search(queries, 3)
        if name == "compact-cosine":  # which now ranks by the cosine to what a code decodes to
            run = open_run(name)
            cosines = cdist(queries, run.model.decode(run.codes), "cosine")
            then = {
                "ids": run.ids[cosines.argsort(kind="stable")[:, :3]].tolist(),
                "distances": np.sort(cosines)[:, :3],
            }
        assert hits.ids.tolist() == then["ids"], name
        np.testing.assert_allclose(hits.distances, then["distances"], rtol=1e-4)


@only("v2")
@pytest.mark.parametrize("name", ["compact", "changed-compact", "changed-semantic", "series"])
def test_hch_index_brings_a_released_run_up_to_date_and_changes_no_hit(release, table, name):
    queries = table.filter(like="f").to_numpy()[:8] + 0.25
    before = open_run(name).search(queries, 3)
    with pytest.raises(InputError, match="hch index"):
        open_run(name).search(queries, recall=0.9)
    assert index(name).built
    assert open_run(name).search(queries, 3).ids.tolist() == before.ids.tolist()
    assert open_run(name).search(queries, 1, recall=0.99).ids[:, 0].tolist() == table["id"][:8].tolist()


@pytest.mark.parametrize("preset", PRESETS)
def test_a_released_run_scores_as_it_did(release, preset):
    stored = json.loads((release / preset / "run.json").read_text())["stages"]["evaluate"]["summary"][
        "scores"
    ]
    scores = score_run(open_reader(Location(preset)), None, None, ReadOptions(), None, False)
    assert (scores["map"], scores["recall"]) == pytest.approx((stored["map"], stored["recall"]))


@pytest.mark.parametrize("preset", PRESETS)
def test_repeating_a_released_command_changes_nothing(release, preset):
    before = files(release)
    train("rows.csv", preset, preset=preset, bits=12)
    assert files(release) == before


@pytest.mark.parametrize(
    ("given", "message"),
    [({}, "bits was 12, is now 64"), ({"bits": 12, "lam": 2}, "lam was 0.3, is now 2")],
)
def test_a_setting_that_either_command_gave_still_makes_a_difference(release, given, message):
    with pytest.raises(InputError, match=message):
        train("rows.csv", "semantic", **given)


def test_a_released_series_is_not_trained_again(release):
    with open_series(
        Location("series"), CheckedRequest(Request.of("rows.csv", "series", bits=12)), False
    ) as series:
        assert series.unchanged
        assert str(series.folder) == open_run("series").path


def test_a_released_run_takes_more_rows(release, table):
    assert add(Location.of(release / "paper"), "rows.csv") == (50, 0, 100)
    codes = open_run("paper").codes
    np.testing.assert_array_equal(codes[50:], codes[:50])


@only("v1")
@pytest.mark.slow
def test_an_unfinished_run_of_another_version_starts_afresh(release, caplog):
    begun = json.loads((release / "unfinished/run.json").read_text())["id"]
    run = train("rows.csv", "unfinished", bits=12, workers=1)
    assert "starts afresh" in caplog.text
    assert open_reader(Location("unfinished")).record.id != begun
    np.testing.assert_array_equal(run.codes, train("store", "from-store", bits=12, workers=1).codes)


@only("v1")
@pytest.mark.slow
def test_released_experiments_are_reported_and_go_on(release):
    for name in ("comparison", "sweep", "paper"):
        hch_here("report", name)
        assert "mAP" in (release / name / "report.html").read_text()
    before = files(release / "comparison/cells")
    cells = Comparison.of("rows.csv", "comparison", methods="paper,itq", bits="8", seeds=1).run(Progress())[
        "cells"
    ]
    printed = json.loads((release / "printed.json").read_text())["compare"]
    assert [cell["map"] for cell in cells] == [cell["map"] for cell in printed[1:]]
    assert files(release / "comparison/cells") == before
