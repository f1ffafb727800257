import json
from pathlib import Path

import numpy as np
import pytest

from hch_core.settings import Settings
from hch_pipeline import add, remove, rollback
from hch_pipeline.training import stage_names
from hch_storage import open_run
from hch_storage.folder.finding import open_reader
from hch_storage.objects.claim import TRAINING_CLAIM, claim
from hch_storage.objects.location import Location
from tests.processes import hch, hch_here, wait_until

pytestmark = pytest.mark.slow


def runs(out):
    return sorted(path.parent for path in out.glob("*/run.json"))


def latest(out):
    return Path(open_reader(Location(str(out))).folder.url)


def test_a_run_shows_its_stages_logs_and_artifacts_and_commands_read_the_latest(train, api, out):
    run = train().state_details.flow_run_id
    facts = json.loads(hch("info", out, "--json").stdout)
    assert [Path(facts["path"])] == runs(out)
    expected = {"prepare", *stage_names(Settings.of()), "publish"}
    wait_until(
        lambda: (
            {t["name"] for t in api.of_run("task_runs", run) if t["state_name"] == "Completed"} == expected
        )
    )
    artifacts = api.of_run("artifacts", run)
    progress = {a["description"]: a["data"] for a in artifacts if a["type"] == "progress"}
    assert progress == dict.fromkeys(stage_names(Settings.of()), 100)
    tables = {a["key"]: json.loads(a["data"]) for a in artifacts if a["type"] == "table"}
    totals = [row["total"] for row in facts["objective"]]
    assert [row["total"] for row in tables["hch-objective"]] == pytest.approx(totals, abs=1e-6)
    assert {"measure": "mAP", "value": round(facts["scores"]["map"], 4)} in tables["hch-scores"]
    assert {"measure": "rows", "before": None, "now": 300} in tables["hch-versions"]
    logs = api.of_run("logs", run)
    assert any(log["task_run_id"] and log["message"].startswith("iteration 1:") for log in logs)


def test_only_a_change_or_overwrite_trains_again(train, out, source, digits):
    first = train().result()
    record = Path(first, "run.json").read_bytes()
    assert train().result() == first
    assert Path(first, "run.json").read_bytes() == record
    np.savez(source, vectors=digits["train"][:200])
    folders = [first, train().result(), train(overwrite=True).result()]
    assert list(map(Path, folders)) == runs(out)
    assert latest(out) == runs(out)[2]


def test_a_run_below_its_bound_never_becomes_the_latest(train, out):
    good = Path(train(min_map=0.3, min_recall=0.3).result())
    for _ in range(2):  # the second time it is unchanged
        state = train(bits=1, min_map=0.5, min_recall=0.9)
        assert state.is_failed()
        assert "below min_map 0.5" in state.message and "below min_recall 0.9" in state.message
        assert (latest(out), len(runs(out))) == (good, 2)
    assert train(bits=1, min_map=0.5, keep=1).is_failed()
    assert runs(out) == [good]


def test_min_map_without_labels_is_refused_before_anything_is_written(train, out):
    assert "has no labels" in train(label_column="none", min_map=0.1).message
    assert not out.exists()


def test_keep_spares_the_latest_and_all_that_is_no_run_of_the_series(train, out):
    oldest, annotated, plain = (Path(train(seed=seed, iterations=0).result()) for seed in range(3))
    strangers = [out / "notes.txt", out / "0000-20200101T000000Z" / "photo.jpg", annotated / "notes.txt"]
    strangers.append(out / "by-hand" / "run.json")
    for file in strangers:
        file.parent.mkdir(exist_ok=True)
        file.write_bytes((plain / "run.json").read_bytes())
    assert train(seed=0, iterations=0, keep=1).is_completed()
    assert latest(out) == oldest
    assert runs(out) == [oldest, out / "by-hand"]
    assert all(file.exists() for file in strangers)
    assert not plain.exists()


def test_a_damaged_run_is_replaced_by_a_new_one(train, out):
    first = Path(train().result())
    (first / "model.npz").write_bytes(b"")
    assert Path(train().result()) == latest(out) != first


def test_a_second_training_is_refused(train, out, monkeypatch):
    monkeypatch.setattr("hch_storage.folder.build.TRAINING_PATIENCE", 0.1)
    with claim(Location(str(out)), name=TRAINING_CLAIM):
        assert "another process is writing" in train().message
    assert runs(out) == []


@pytest.mark.parametrize(
    ("name", "fault"), [("run.json", "not the record of an HCH run"), ("latest", "not a pointer")]
)
def test_a_folder_that_is_no_series_is_left_alone(train, out, name, fault):
    out.mkdir()
    (out / name).write_text("mine")
    assert fault in train().message
    assert {path.name: path.read_text() for path in out.iterdir()} == {name: "mine"}


def test_a_series_works_on_s3_and_prefect_hears_no_credentials(train, api, bucket, source, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", bucket.env["AWS_ENDPOINT_URL"])
    bucket.files.put(str(source), f"{bucket.url}/rows.npz")
    url = bucket.url_with_keys
    given = {"source": f"{url}/rows.npz", "out": f"{url}/runs", "keep": 1, "iterations": 1}
    states = [train(**given, seed=seed) for seed in (0, 1, 1)]
    folder = states[1].result()
    assert states[2].result() == folder == str(open_reader(Location(f"{url}/runs")).folder)
    assert Location(f"{url}/runs").names() == [
        Location(folder).name,
        "fragments",
        "latest",
        "run.json",
        "sources",
        "versions",
    ]
    states.append(train(**given | {"source": f"{url}/absent.npy"}))
    assert "absent.npy" in states[-1].message
    for state in states:
        seen = [
            api.of_run(kind, state.state_details.flow_run_id) for kind in ("logs", "artifacts", "task_runs")
        ]
        assert not bucket.is_secret_in(json.dumps([seen, state.message]))


def test_the_flow_carries_changes_and_sets_each_version_beside_the_last(train, api, out, digits):
    train().result()
    remove(out, [0, 1])
    add(out, digits["test"][:50])
    artifacts = api.of_run("artifacts", train(overwrite=True).state_details.flow_run_id)
    (table,) = (json.loads(each["data"]) for each in artifacts if each["key"] == "hch-versions")
    rows = {row["measure"]: (row["before"], row["now"]) for row in table}
    assert rows["rows"] == (348, 348)
    assert (rows["changes carried: added"][1], rows["changes carried: removed"][1]) == (50, 2)
    assert rows["found by --recall 0.95"][1] >= 0.93
    assert rows["drift"][0] == rows["drift"][1] == pytest.approx(1, abs=0.3)
    assert len(open_run(train(keep_changes=False).result())) == 300


def test_auto_syncs_until_a_training_pays_respects_a_rollback_and_keeps_few(
    train, api, out, digits, tmp_path
):
    def night(rows, **given):
        np.savez(source / f"{rows}.npz", vectors=digits["train"][len(ids) : rows], ids=range(len(ids), rows))
        ids[:] = range(rows)
        return again(**given)

    def again(**given):
        state = train(source=str(source), retrain="auto", keep=2, **given)
        tables = [
            each
            for each in api.of_run("artifacts", state.state_details.flow_run_id)
            if each["key"] == "hch-versions"
        ]
        facts = {row["measure"]: row["now"] for row in json.loads(tables[0]["data"])} if tables else {}
        return facts.get("what was done"), facts.get("why", state.message)

    (source := tmp_path / "days").mkdir()
    ids = []
    assert night(200) == ("training", "there was no model yet")
    assert night(220)[0] == night(240)[0] == "sync"
    assert [each["version"] for each in json.loads(hch_here("versions", out, "--json").stdout)] == [2, 3]
    rollback(out, to=2)
    assert "a rollback has gone back" in again()[1]
    assert len(open_run(out)) == 220
    assert night(400) == ("training", "the source has grown from 200 rows to 400")
    assert again() == ("nothing", "the source is unchanged")
    for rows in (240, 400):
        (source / f"{rows}.npz").unlink()
    assert "To accept it" in again(max_shrink=0.3)[1]
    assert len(open_run(out)) == 400
