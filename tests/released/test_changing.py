"""What a release has stored takes changes and trainings, and keeps its history.

v3's `changed-` runs were trained on the first 40 rows. They got the other 10, had the first 5 replaced, and
lost row9. `carried` is a series of three: the first was changed so, and the second lost row10 and got `late`.
"""

import json
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

from hch_pipeline import add, index, remove, rollback, train, vacuum
from hch_storage import open_run
from tests.kills import killed_at
from tests.pipeline.changes.conftest import Schedule
from tests.processes import hch_here
from tests.released.conftest import only
from tests.run_files import all_files, holds

CHANGED_IDS = [f"row{number}" for number in (*range(5, 9), *range(10, 50), *range(5))]
OPTIONS = {"preset": "compact", "bits": 12, "metadata": ["note", "day", "n"]}


def versions(run):
    return [
        (each["version"], each["rows"]) for each in json.loads(hch_here("versions", run, "--json").stdout)
    ]


@only("v3")
def test_a_released_run_gives_the_hits_and_rows_that_it_gave_and_stays_untouched(release, table):
    queries, before = table.filter(like="f").to_numpy()[:8] + 0.25, all_files(release)
    for name, then in json.loads((release / "hits.json").read_text()).items():
        hits = open_run(name).search(queries, 3)
        assert hits.ids.tolist() == then["ids"], name
        np.testing.assert_allclose(hits.distances, then["distances"], rtol=1e-4)
        assert "intact" in hch_here("verify", name).stdout
    got = open_run("changed-compact").get(["row45", "row0", "row7"])
    assert got.metadata["note"].tolist() == ["note 45", "replaced", None]
    np.testing.assert_array_equal(got.vectors, table.filter(like="f").to_numpy()[[45, 0, 7]])
    assert remove("changed-compact", ["row9"]).removed == 0
    assert all_files(release) == before


@only("v3")
@pytest.mark.parametrize("name", ["changed-compact", "changed-semantic", "vacuumed"])
def test_a_released_runs_changes_outlive_new_ones_a_training_and_a_rollback(release, name):
    early, described = open_run(name), pd.read_parquet("described.parquet")
    remove(name, ["row20"])
    add(name, described[9:10].assign(id="new"))
    expected = [*(key for key in CHANGED_IDS if key != "row20"), "new"]
    assert (early.ids.tolist(), early.refresh(), early.ids.tolist()) == (CHANGED_IDS, True, expected)
    run = train("first.parquet", name, overwrite=True, keep_changes=True, seed=7, **OPTIONS)
    assert run.ids.tolist() == expected
    assert run.get("row0").metadata["note"] == "replaced"
    np.testing.assert_array_equal(zarr.open_array(f"{name}/codes.zarr")[5], run.codes[0])
    assert versions(name) == [(1, 49), (2, 48), (3, 49), (4, 49)]
    rollback(name, to=1)
    np.testing.assert_array_equal(open_run(name).codes, early.codes)
    vacuum(name)
    assert not holds(release / name, b"note 20")
    assert "intact" in hch_here("verify", name).stdout
    assert not {"data.zarr", "added", "index", "history"} & {path.name for path in (release / name).iterdir()}


@only("v3")
@pytest.mark.parametrize("name", ["indexed", "changed-no-vectors", "dot"])
def test_a_released_index_takes_more_rows_and_is_built_again(release, table, name):
    add(name, table[:3].assign(id=["a", "b", "c"], f1=-30.0))
    queries = table[:1].assign(f1=-30.0).filter(like="f").to_numpy()
    before = open_run(name).search(queries, 60).ids.tolist()
    assert {"a", "b", "c"} <= set(before[0])
    for act in (index, vacuum):
        act(name)
        assert open_run(name).search(queries, 60).ids.tolist() == before


@only("v3")
def test_a_released_series_keeps_its_history(release):
    history = versions("carried")
    assert history == [(1, 49), (2, 49), (3, 49)]
    first = open_run("carried", version=1)
    assert (first.ids.tolist(), first.path) == (CHANGED_IDS, str(next(release.glob("carried/0001-*"))))
    (schedule := Schedule(release)).out = release / "carried"
    schedule.train(pd.read_parquet("first.parquet"), seed=5, iterations=None, landmarks=None, **OPTIONS)
    assert versions("carried") == [*history, (4, 49)]
    rollback("carried", to=1)
    run = open_run("carried")
    assert set(run.ids.tolist()) == {*CHANGED_IDS, "late"} - {"row10"}
    assert (
        run.path
        == first.path
        == str(release / "carried" / json.loads(Path("carried/latest").read_text())["run"])
    )
    np.testing.assert_array_equal(zarr.open_array(f"{run.path}/codes.zarr")[5], first.codes[0])


@only("v3")
def test_a_released_series_whose_pointer_was_set_back_serves_that_run_and_keeps_the_others(release):
    pointer = json.loads(Path("carried/latest").read_text())
    Path("carried/latest").write_text(
        json.dumps(pointer | {"run": next(release.glob("carried/0001-*")).name})
    )
    assert (open_run("carried").version, open_run("carried").ids.tolist()) == (4, CHANGED_IDS)
    remove("carried", ["row5"])
    assert versions("carried") == [(1, 49), (2, 49), (3, 49), (4, 49), (5, 48)]


@only("v3")
@pytest.mark.parametrize("name", ["changed-compact", "carried"])
@pytest.mark.slow
def test_a_kill_during_the_first_change_leaves_the_run_as_it_was_or_changed(release, name):
    before = open_run(name).ids.tolist()
    after = [key for key in before if key != "row5"]
    for step in count(0, 2):
        folder = shutil.copytree(name, f"copy-{step}")
        with killed_at(step) as kill:
            remove(folder, ["row5"])
        assert open_run(folder).ids.tolist() in (before, after)
        remove(folder, ["row5"])
        assert open_run(folder).search(like="row6", k=99, recall=0.9).ids.size == len(after) - 1
        assert len(versions(folder)) == len(versions(name)) + 1
        shutil.rmtree(folder)
        if not kill.struck:
            break
