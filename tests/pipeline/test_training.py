import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
import zarr
from scipy.spatial.distance import cdist
from sklearn.metrics import average_precision_score

from hch_core import HCH, InputError
from hch_core.settings import PRESETS
from hch_pipeline import train
from hch_storage import open_run
from tests.processes import hch
from tests.run_files import data_of

pytestmark = pytest.mark.slow


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("preset", PRESETS)
def test_the_pipeline_gives_the_estimators_codes(digits, digits_file, tmp_path, preset):
    run = train(digits_file, tmp_path / "run", preset=preset, bits=20, seed=5, workers=1)
    np.testing.assert_array_equal(run.codes, HCH(20, preset, 5).fit_transform(digits["train"]))
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "run" / "codes.zarr")[:], run.codes)
    assert not list(tmp_path.rglob("scratch"))


@pytest.mark.parametrize("workers", [1, 2])
def test_the_codes_do_not_depend_on_the_workers(shards, tmp_path, workers):
    run = train(shards.path, tmp_path / "run", workers=workers, **shards.settings)
    np.testing.assert_array_equal(run.codes, shards.codes)


def test_rows_left_out_across_shards_keep_every_id_right(shards, tmp_path):
    rows = np.load(shards.path)["vectors"]
    invalid = [0, 32_767, 32_768, 131_072, 139_999]
    rows[invalid, 3] = np.nan
    np.save(tmp_path / "rows.npy", rows)
    options = shards.settings | {"skip_invalid": True, "holdout": 300, "train_rows": 5000}
    run = train(tmp_path / "rows.npy", tmp_path / "run", **options)
    data = zarr.open_group(data_of(tmp_path / "run"))
    held = data["query_ids"][:]
    assert sorted([*run.ids, *held, *invalid]) == list(range(len(rows)))
    np.testing.assert_array_equal(data["queries"][:], rows[held])
    np.testing.assert_array_equal(run.codes, run.model.encode(rows[run.ids]))
    assert run.search(rows[run.ids[-1]], 1, rescore="exact", shortlist=20_000).ids == run.ids[-1]


def test_without_queries_each_sampled_row_is_scored_against_the_others(digits, tmp_path):
    rows, labels = digits["train"][:300], digits["train_labels"][:300]
    np.save(tmp_path / "rows.npy", rows)
    np.save(tmp_path / "labels.npy", np.array(list("abcdefghij"))[labels])
    run = train(tmp_path / "rows.npy", tmp_path / "run", labels=tmp_path / "labels.npy", bits=8, workers=1)
    hamming = np.bitwise_count(run.codes ^ run.codes.T) + 99 * np.eye(300)
    found, true = (
        np.argsort(hamming, kind="stable")[:, :100],
        np.argsort(cdist(rows, rows, "cosine"))[:, 1:11],
    )
    rng, relevant = np.random.default_rng(0), (labels[:, None] == labels) & ~np.eye(300, dtype=bool)
    shuffled = [average_precision_score(relevant[i], rng.random(300) - hamming[i]) for i in [*range(300)] * 8]
    assert len(run) == 300
    assert run.scores["recall"] == pytest.approx(np.mean([*map(np.isin, true, found)]), abs=1e-3)
    assert run.scores["map"] == pytest.approx(np.mean(shuffled), abs=0.005)


def test_the_place_layout_holds_out_twenty_of_each_class(digits, tmp_path):
    scipy.io.savemat(tmp_path / "place.mat", {"pca_feats": digits["train"], "labels": digits["train_labels"]})
    run = train(tmp_path / "place.mat", tmp_path / "run", workers=1)
    assert np.bincount(np.delete(digits["train_labels"], run.ids)).tolist() == [20] * 10
    assert run.scores["queries"] == 200


def test_ground_truth_that_comes_with_a_set_is_used(digits, tmp_path):
    farthest = np.argsort(-cdist(digits["test"], digits["train"]))[:, :10]
    np.savez(tmp_path / "set.npz", **digits, neighbors=farthest)
    assert (
        train(tmp_path / "set.npz", tmp_path / "run", preset="neighbors", workers=1).scores["recall"] < 0.01
    )


def test_a_label_column_stays_out_of_the_vectors_beside_a_labels_file(digits, tmp_path):
    np.savetxt(
        tmp_path / "rows.csv", np.c_[digits["train"][:50, :30] + 0.5, digits["train_labels"][:50]], "%g", ","
    )
    np.save(tmp_path / "labels.npy", np.arange(50) % 2)
    run = train(
        tmp_path / "rows.csv", tmp_path / "run", labels=tmp_path / "labels.npy", label_column="31", workers=1
    )
    assert run.model.columns == 30


def test_a_shard_of_nothing_but_wild_rows_is_encoded_but_not_trained_on(shards, tmp_path):
    rows = np.load(shards.path)["vectors"][:131_075]
    rows[131_072:] = 1e20
    np.save(tmp_path / "rows.npy", rows)
    run = train(tmp_path / "rows.npy", tmp_path / "run", metric="euclidean", **shards.settings)
    assert len(run) == len(rows)
    assert "3 more lie too far out" in hch("info", tmp_path / "run").stdout


def test_labels_in_another_order_than_the_ids_are_refused(digits, tmp_path):
    table = pd.DataFrame({"id": [f"row{i}" for i in range(50)], "embedding": list(digits["train"][:50])})
    table.to_parquet(tmp_path / "rows.parquet")
    table[["id"]].assign(label=digits["train_labels"][:50])[::-1].to_csv(tmp_path / "labels.csv", index=False)
    with pytest.raises(InputError, match="row for row"):
        train(tmp_path / "rows.parquet", tmp_path / "run", labels=tmp_path / "labels.csv")


@pytest.mark.parametrize("ids", [{"ids_1": 40, "ids_2": 60}, {"ids_2": 60, "ids_3": 40}])
def test_ids_that_do_not_pair_with_their_shards_are_refused(tmp_path, ids):
    for name, count in ({"emb_1": 60, "emb_2": 40} | ids).items():
        np.save(tmp_path / name, np.arange(count) if name in ids else np.eye(count, 5))
    with pytest.raises(InputError, match=r"rows of emb_1\.npy"):
        train(tmp_path, tmp_path / "run")


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "from hch_pipeline import train\nprint(len(train('digits', 'run', workers=1)))"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("1797\n", "")


def test_a_finished_run_is_not_trained_again(digits_file, own_run):
    before = files(own_run)
    train(digits_file, own_run)
    assert files(own_run) == before


def test_other_settings_or_input_are_refused_by_name(digits, digits_file, own_run, tmp_path):
    np.savez(tmp_path / "changed.npz", **digits | {"train": digits["train"][::-1]})
    before = files(own_run)
    with pytest.raises(InputError, match="bits was 64, is now 32"):
        train(digits_file, own_run, bits=32)
    with pytest.raises(InputError, match="the source changed"):
        train(tmp_path / "changed.npz", own_run)
    assert files(own_run) == before


def test_overwrite_replaces_a_run_even_from_its_own_data(digits, own_run):
    run = train(own_run, own_run, bits=8, overwrite=True, workers=1)
    np.testing.assert_array_equal(run.codes, HCH(8).fit_transform(digits["train"]))
    assert run.scores["queries"] == len(digits["test"])


BAD_ROWS = {
    r"row 1,207 holds NaN \(2 such rows\)": lambda rows: np.where(
        np.isin(np.arange(1500), [1207, 1400])[:, None], np.nan, rows
    ),
    "no variation": np.ones_like,
    "too few rows": lambda rows: rows[:3],
    "is empty": lambda rows: rows[:0],
    "real numbers": lambda rows: rows.astype(str),
}


@pytest.mark.parametrize("message", BAD_ROWS)
def test_bad_rows_are_named_and_harm_no_run(digits, own_run, tmp_path, message):
    np.save(tmp_path / "bad.npy", BAD_ROWS[message](digits["train"]))
    before = files(own_run)
    with pytest.raises(InputError, match=f"bad.npy.*{message}"):
        train(tmp_path / "bad.npy", own_run, overwrite=True, workers=1)
    assert files(own_run) == before


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("labels", np.arange(7), "7 labels, but .* 1,500 rows"),
        ("query_labels", np.array(["a"] * 297), "numbers, but these are text"),
        ("queries", np.ones((4, 9)), "9 columns, but the training rows have 64"),
        ("queries", np.full((1, 64), np.inf), "row 0 holds infinity"),
        ("true_neighbors", np.full((297, 10), 1500), "ground truth"),
    ],
)
def test_files_that_do_not_fit_the_source_leave_nothing_behind(
    digits_file, tmp_path, option, content, message
):
    np.save(tmp_path / "given.npy", content)
    with pytest.raises(InputError, match=message):
        train(digits_file, tmp_path / "run", workers=1, **{option: tmp_path / "given.npy"})
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["thesis.tex", "run.json", "data.zarr"])
def test_a_folder_of_other_things_is_never_touched(digits_file, tmp_path, name):
    (tmp_path / name).write_text(json.dumps({"mine": 1}))
    before = files(tmp_path)
    for out in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="Choose"):
            train(digits_file, out, overwrite=True)
    assert files(tmp_path) == before


def test_a_newer_format_is_refused_by_name_and_kept(digits_file, own_run):
    record = own_run / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        open_run(own_run)
    with pytest.raises(InputError, match="format version 99"):
        train(digits_file, own_run, overwrite=True)
