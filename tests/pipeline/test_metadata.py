import csv
import json
import pickle
from datetime import UTC, date, datetime, timedelta, timezone
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from hch_core import InputError
from hch_pipeline import add, search, train, vacuum
from hch_storage import open_run
from tests.pipeline.operations.conftest import without_cluster
from tests.processes import hch_here
from tests.run_files import data_of

ROWS = 30
VECTORS = np.random.default_rng(0).standard_normal((ROWS, 5)).round(3)
COLUMNS = {
    "count": [None if row == 3 else 2**53 + row for row in range(ROWS)],
    "price": [None if row == 4 else row / 4 for row in range(ROWS)],
    "title": [None if row == 5 else f"=été, {row}" for row in range(ROWS)],
    "zip": [f"{row:05}" for row in range(ROWS)],
    "ok": [None if row == 6 else row % 2 == 0 for row in range(ROWS)],
    "day": [None if row == 7 else date(2024, 10, 1 + row) for row in range(ROWS)],
    "seen": [datetime(2024, 10, 1, 8, row) for row in range(ROWS)],
    "nothing": [None] * ROWS,
}
TABLE = pa.table({"id": range(ROWS), **COLUMNS, "embedding": list(VECTORS)})
QUICK = {"preset": "neighbors", "bits": 8, "landmarks": 2}


def kept(run):
    hits = open_run(run).search(VECTORS[0], 1000)
    assert all(column.shape == hits.ids.shape for column in hits.metadata.values())
    return {name: column[0][np.argsort(hits.ids[0])].tolist() for name, column in hits.metadata.items()}


def as_csv(path, rows=slice(None)):
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["id", *COLUMNS, *"abcde"])
        writer.writerows(
            [row, *(c[row] for c in COLUMNS.values()), *VECTORS[row]] for row in range(ROWS)[rows]
        )
    return path


def as_shards(folder):
    folder.mkdir()
    as_csv(folder / "0.csv", slice(5))  # whose prices could be whole numbers, and whose count has a gap
    as_csv(folder / "1.csv", slice(5, None))
    return folder


def as_parquet(path):
    pq.write_table(TABLE, path)
    return path


@pytest.fixture
def run(tmp_path):
    return train(TABLE, tmp_path / "run", metadata=list(COLUMNS), **QUICK).path


@pytest.mark.parametrize(("name", "save"), [("x.parquet", as_parquet), ("x.csv", as_csv), ("x", as_shards)])
def test_columns_keep_their_types_and_nulls_and_stay_out_of_the_vectors(tmp_path, name, save):
    source = save(tmp_path / name)
    flags = "--preset=neighbors", "--metadata", ",".join(COLUMNS)
    assert hch_here("train", source, "--out", out := tmp_path / "run", *flags).returncode == 0
    assert repr(kept(out)) == repr(COLUMNS)
    assert open_run(out).model.columns == 5
    assert search(out, source, out=tmp_path / "hits.csv").queries == ROWS
    assert hch_here("verify", out).returncode == 0


def test_json_arrays_and_partitions_give_metadata_too(tmp_path):
    names = ["count", "price", "title", "zip", "ok"]
    (tmp_path / "x.jsonl").write_text(
        "\n".join(map(json.dumps, TABLE.select([*names, "embedding"]).to_pylist()))
    )
    train(tmp_path / "x.jsonl", tmp_path / "json", metadata=names, **QUICK)
    assert repr(kept(tmp_path / "json")) == repr({name: COLUMNS[name] for name in names})

    arrays = {"day": np.array(COLUMNS["day"], "datetime64[D]"), "price": np.array(COLUMNS["price"], float)}
    np.savez(tmp_path / "x.npz", vectors=VECTORS, zip=COLUMNS["zip"], **arrays)
    train(tmp_path / "x.npz", tmp_path / "npz", metadata="day,price,zip", **QUICK)
    assert kept(tmp_path / "npz") == {name: COLUMNS[name] for name in ("day", "price", "zip")}
    stored = zarr.open_array(data_of(tmp_path / "npz") / "metadata_0")[:]
    np.testing.assert_array_equal(stored, arrays["day"])

    pq.write_to_dataset(TABLE.select(["id", "day", "embedding"]), tmp_path / "hive", partition_cols=["day"])
    train(tmp_path / "hive", tmp_path / "parts", metadata=["day"], **QUICK)
    assert kept(tmp_path / "parts") == {"day": COLUMNS["day"]}


def test_narrow_types_categories_and_zones_are_kept_or_converted_as_documented(tmp_path):
    east = datetime(2024, 1, 1, 2, tzinfo=timezone(timedelta(hours=2)))
    columns = {
        "score": np.full(ROWS, 0.1, np.float32),
        "kind": pd.Categorical(["a", "b"] * 15),
        "at": [east] * ROWS,
    }
    run = train(pd.DataFrame(columns | {"v": list(VECTORS)}), tmp_path, metadata=list(columns), **QUICK)
    hits = pickle.loads(pickle.dumps(run.search(VECTORS[0], 99, where="score = 0.1 and kind = b")))
    assert sorted(hits.ids[0]) == list(range(1, ROWS, 2))
    assert hits.metadata["score"].dtype == np.float32
    assert hits.metadata["at"][0, 0].item().replace(tzinfo=UTC) == east


def test_add_replace_vacuum_and_training_from_the_run_keep_it_in_step(run, tmp_path, caplog):
    (tmp_path / "new.csv").write_text(
        "id,zip,count,day,nothing,a,b,c,d,e\n1,12,5,2025-01-02,1.5,1,2,3,4,5.5\n"
    )
    add(run, tmp_path / "new.csv", replace=True)
    assert "lacks the run's metadata price, title, ok, seen" in caplog.text
    add(run, VECTORS[:1], ids=[ROWS])
    new = {"zip": "12", "count": 5, "day": date(2025, 1, 2), "nothing": 1.5}
    expected = {name: [old[0], new.get(name), *old[2:], None] for name, old in COLUMNS.items()}
    assert kept(run) == expected
    vacuum(run)
    assert kept(run) == expected
    assert kept(train(run, tmp_path / "again", **QUICK).path) == expected


@pytest.mark.parametrize(("name", "value"), [("day", "soon"), ("count", "many"), ("title", 5), ("ok", 0.5)])
def test_an_added_value_of_another_type_is_refused(run, name, value):
    with pytest.raises(InputError, match=rf"\[{name}\]: holds '{value}', but in the run"):
        add(run, pa.table({"id": [99], name: [value], "embedding": [VECTORS[0]]}))
    assert len(open_run(run)) == ROWS


def test_held_out_and_skipped_rows_take_their_metadata_with_them(tmp_path):
    vectors = np.where(np.arange(ROWS)[:, None] == 2, np.nan, VECTORS)
    table = pa.table({"zip": COLUMNS["zip"], "v": list(vectors)})
    run = train(table, tmp_path, metadata=["zip"], holdout=5, skip_invalid=True, **QUICK)
    assert kept(tmp_path) == {"zip": [f"{row:05}" for row in run.ids]}


@pytest.mark.parametrize(
    ("metadata", "message"),
    [(["dya"], "no column 'dya'.*count, price"), (["box"], "one number, text"), ({"day": [1]}, "DataFrame")],
)
def test_what_cannot_be_metadata_is_refused(tmp_path, metadata, message):
    with pytest.raises(InputError, match=message):
        train(TABLE.append_column("box", [[[["a"]]] * ROWS]), tmp_path / "run", metadata=metadata)


def test_files_of_hits_gain_the_columns(run, tmp_path):
    for suffix in ("parquet", "jsonl", "csv", "npz"):
        search(run, like=[0], k=99, where="zip < 00009", out=tmp_path / f"hits.{suffix}")
    found = pq.read_table(tmp_path / "hits.parquet")
    ids = found["id"].to_pylist()
    expected = {name: [column[row] for row in ids] for name, column in COLUMNS.items()}
    assert sorted(ids) == list(range(1, 9))
    assert found.select(list(COLUMNS)).to_pydict() == expected
    lines = list(map(json.loads, (tmp_path / "hits.jsonl").read_text().splitlines()))
    assert [line["day"] for line in lines] == [day and day.isoformat() for day in expected["day"]]
    cells = list(csv.DictReader((tmp_path / "hits.csv").read_text("utf-8-sig").splitlines()))
    assert [row["title"] for row in cells] == [f"'{title}" if title else "" for title in expected["title"]]
    with np.load(tmp_path / "hits.npz") as arrays:
        assert np.where(arrays["count_is_null"], None, arrays["count"]).tolist() == [expected["count"]]
        assert arrays["day"].tolist() == [expected["day"]]
    assert search(run, like=[0], k=99, exclude=tmp_path / "hits.csv", out=tmp_path / "rest.csv").hits == 21


def test_a_column_named_as_one_of_the_hits_gets_a_prefix_and_workers_find_the_same(tmp_path):
    train(
        pa.table({"rank": range(ROWS), "v": list(VECTORS)}),
        run := tmp_path / "run",
        metadata=["rank"],
        **QUICK,
    )
    search(run, self=True, where="rank >= 20", out=tmp_path / "here.parquet")
    with without_cluster():
        search(run, self=True, where="rank >= 20", out=tmp_path / "there.parquet", workers=2)
    here, there = (pq.read_table(tmp_path / f"{name}.parquet") for name in ("here", "there"))
    assert here == there
    assert here["metadata_rank"].to_pylist() == here["id"].to_pylist()
    assert min(here["id"].to_pylist()) == 20


def test_a_column_is_read_only_when_it_is_used(run, tmp_path):
    (data_of(tmp_path / "run") / "metadata_0" / "c.0").unlink()
    hits = open_run(run).search(VECTORS[0], where="price > 1")
    with pytest.raises(InputError, match="metadata_0"):
        hits.metadata["count"]


@pytest.mark.parametrize(
    ("cells", "blamed"),
    [
        (["13/10/2024"], "13/10/2024"),
        (["1.5", "2", "#DIV/0!"], "#DIV/0!"),
        (["$3"], "$3"),
        (["007", "12"], None),
    ],
)
def test_a_column_that_only_looks_like_numbers_or_dates_draws_a_warning(tmp_path, caplog, cells, blamed):
    lines = [",".join([cells[row % len(cells)], *map(str, VECTORS[row])]) for row in range(ROWS)]
    (tmp_path / "x.csv").write_text("\n".join(["NOTE,a,b,c,d,e", *lines]))
    train(tmp_path / "x.csv", tmp_path / "run", metadata=["note"], **QUICK)
    assert kept(tmp_path / "run")["note"][: len(cells)] == cells
    assert (f"such as {blamed!r}" in caplog.text) if blamed else "kept as text" not in caplog.text


def test_named_types_hold_for_later_adds(tmp_path):
    lines = [f"{row},1.10,NA,{','.join(map(str, VECTORS[row]))}" for row in range(ROWS)]
    for name, some in (("old.csv", lines[:-1]), ("new.csv", lines[-1:])):
        (tmp_path / name).write_text("\n".join(["id,release,country,a,b,c,d,e", *some]))
    flags = "--preset=neighbors", "--metadata=release,country", "--types=release:text,country:text"
    hch_here("train", tmp_path / "old.csv", "--out", run := tmp_path / "run", *flags)
    add(run, tmp_path / "new.csv")
    assert kept(run) == {"release": ["1.10"] * ROWS, "country": ["NA"] * ROWS}
    assert (
        "not among the columns"
        in hch_here("add", run, tmp_path / "new.csv", "--types=land:text", status=2).stderr
    )


def test_the_table_of_ids_gives_metadata_too(tmp_path):
    items = pd.DataFrame({"id": range(ROWS), "zip": COLUMNS["zip"]})
    items[:-1].to_csv(tmp_path / "items.csv", index=False)
    train(VECTORS[:-1], run := tmp_path / "run", ids=tmp_path / "items.csv", metadata="zip", **QUICK)
    add(run, VECTORS[-1:], ids=items[-1:])
    assert kept(run) == {"zip": COLUMNS["zip"]}


def test_times_with_a_zone_have_one_in_every_file_of_hits(tmp_path):
    moment = pd.Timestamp("2025-03-01 08:00", tz="Asia/Tokyo")
    frame = pd.DataFrame({"id": range(ROWS), "sent": moment, "v": list(VECTORS)})
    train(frame[:-1].assign(sent=None), run := tmp_path / "run", metadata="sent", **QUICK)
    add(run, frame[-1:])
    vacuum(run)
    readers = {"csv": pd.read_csv, "jsonl": partial(pd.read_json, lines=True), "parquet": pd.read_parquet}
    for suffix, read in readers.items():
        search(run, like=[0], where="sent is not null", out=tmp_path / f"hits.{suffix}")
        assert list(map(pd.Timestamp, read(tmp_path / f"hits.{suffix}")["sent"])) == [moment]


def test_a_night_without_rows_changes_nothing(run, tmp_path):
    for name, text in {"a.jsonl": "", "b.csv": "id,a,b,c,d,e\n", "c.json": "[]", "d.npy": ""}.items():
        (tmp_path / name).write_text(text)
    files = [tmp_path / name for name in ("a.jsonl", "b.csv", "c.json")]
    before = sorted(Path(run).rglob("*.json"))
    for source in (*files, TABLE[:0], pd.DataFrame(), VECTORS[:0], []):
        assert add(run, source, replace=True) == (0, 0, ROWS)
    assert sorted(Path(run).rglob("*.json")) == before
    with pytest.raises(InputError, match="is empty"):  # such a file is cut short
        add(run, tmp_path / "d.npy")


def test_a_replaced_row_takes_what_the_source_has_changed_since(tmp_path, caplog):
    def source(price):
        return pa.table({"id": range(ROWS), "price": [price] * ROWS, "stock": [1] * ROWS, "v": list(VECTORS)})

    def trained(price):
        train(source(price), tmp_path, metadata="price,stock", overwrite=True, keep_changes=True, **QUICK)
        return [column[0] for column in kept(tmp_path).values()]

    trained(10)
    add(tmp_path, pa.table({"id": [0], "price": [12], "stock": [0], "v": [-VECTORS[0]]}), replace=True)
    assert trained(10) == [12, 0]
    assert trained(15) == [15, 0]
    np.testing.assert_allclose(open_run(tmp_path).get([0]).vectors[0], -VECTORS[0])
    vacuum(tmp_path)
    assert trained(20) == [15, 0]
    assert "such as '0', keep their own price" in caplog.text


def test_added_rows_get_labels_where_a_column_of_metadata_gave_the_runs(tmp_path):
    table = pa.table({"id": range(ROWS), "category": ["a", "b"] * 15, "v": list(VECTORS)})
    train(table[:-1], tmp_path, metadata="category", use_labels=True, preset="semantic", bits=8, landmarks=2)
    add(tmp_path, table[-1:])
    assert open_run(tmp_path).get([ROWS - 1]).labels.tolist() == ["b"]
