import os
import shutil
from functools import partial

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from scipy.spatial.distance import cdist

from hch_core import InputError
from hch_pipeline import add, remove, rollback, sync, train, update, vacuum
from hch_pipeline.syncing import storing
from hch_pipeline.syncing.upkeep import why_training_pays
from hch_storage import open_run
from hch_storage.folder import new_fragments
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location
from hch_storage.sources import fingerprints, shards
from tests.pipeline.changes.conftest import QUICK, contents, frame, new_rows, train_in_series
from tests.processes import hch_here

RNG = np.random.default_rng(1)
BARE = QUICK | {"metadata": None}


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that are read as sources, or hashed."""
    names, open_file, hashed = set(), shards.open_file, fingerprints._hashed
    monkeypatch.setattr(
        shards, "open_file", lambda file, *rest: names.add(file.name) or open_file(file, *rest)
    )
    monkeypatch.setattr(fingerprints, "_hashed", lambda task: names.add(task[0].source.name) or hashed(task))
    return names


def test_only_new_and_changed_files_are_opened_and_their_rows_are_counted(lake, opened):
    lake.train()
    changed = lake.files["b"] | new_rows(RNG, ["s15"]) | {"s16": (lake.rows["s16"][0], "another note")}
    del changed["s17"]
    lake.write(b=changed, c={}, d=new_rows(RNG, ["x", "y"]) | {"s30": lake.rows["s30"]})
    opened.clear()
    assert "A sync would leave 32 rows" in hch_here("sync", lake.out, "--dry-run").stdout
    assert open_run(lake.out).version == 1
    assert "2 added, 2 changed, 10 removed" in hch_here("sync", lake.out).stdout
    assert opened == {"b.parquet", "d.parquet"}
    assert contents(lake.out) == lake.rows
    opened.clear()
    assert sync(lake.out) == (0, 0, 0, 32)
    assert not opened
    os.utime(lake.path / "a.parquet")
    assert sync(lake.out, shutil.copytree(lake.path, lake.path.with_name("moved"))) == (0, 0, 0, 32)
    assert open_run(lake.out).version == 2
    hch_here("verify", lake.out)


def test_a_file_that_is_rewritten_with_its_old_size_and_time_is_noticed(tmp_path):
    rows, file = RNG.integers(9, size=(30, 4)), tmp_path / "rows.npz"
    np.savez(file, vectors=rows, ids=np.arange(30))
    train(file, tmp_path / "run", **BARE)
    then, rows[0] = file.stat(), 9
    np.savez(file, vectors=rows, ids=np.arange(30))
    os.utime(file, ns=(then.st_atime_ns, then.st_mtime_ns))
    assert sync(tmp_path / "run").changed == 1


def test_without_ids_only_files_that_come_last_are_added(tmp_path):
    rows, (source, run) = RNG.normal(size=(60, 4)), (tmp_path / name for name in ("source", "run"))
    source.mkdir()
    np.save(source / "1.npy", rows[:40])
    train(source, run, holdout=5, **BARE)
    remove(run, open_run(run).ids[:1])
    np.save(source / "2.npy", rows[40:])
    assert sync(run) == (20, 0, 0, 54)
    np.testing.assert_array_equal(open_run(run).get([40, 59]).vectors, rows[[40, 59]])
    rollback(run, to=1)
    assert sync(run) == (20, 0, 0, 54)
    assert len(train(source, run, overwrite=True, keep_changes=True, **BARE)) == 59
    np.save(source / "0.npy", rows[:3])
    with pytest.raises(InputError, match="only files that come last"):
        sync(run)


def test_held_out_and_invalid_rows_stay_out_when_their_file_is_read_again(lake):
    lake.write(a=lake.files["a"] | {"bad": ([np.nan] * 6, "")})
    before = contents(lake.train(holdout=8, skip_invalid=True))
    lake.write(all=lake.rows | (new := new_rows(RNG, ["x"])), a={}, b={}, c={})
    assert sync(lake.out) == (1, 0, 0, 33)
    assert contents(lake.out) == before | new


def test_a_run_without_vectors_tells_changes_by_their_codes(lake):
    lake.train(no_vectors=True, bits=64)
    vector = lake.rows["s0"][0]
    lake.write(a=lake.files["a"] | {"s0": ([-each for each in vector], "n")} | new_rows(RNG, ["x"]))
    assert sync(lake.out) == (1, 1, 0, 41)
    assert open_run(lake.out).search(-np.array(vector), 1).ids.tolist() == [["s0"]]


@pytest.mark.parametrize("library", ["delta", "iceberg"])
def test_of_a_table_only_the_new_data_files_are_read(tmp_path, rows, library):
    def arrow(some):
        return pa.table(frame(some)).replace_schema_metadata()

    if library == "delta":
        place = tmp_path / "table"
        append = partial(deltalake.write_deltalake, place, mode="append")

        def delete(condition):
            deltalake.DeltaTable(place).delete(condition)
    else:
        (
            catalog := SqlCatalog("own", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri())
        ).create_namespace("a")
        table, place = catalog.create_table("a.rows", arrow(rows).schema), tmp_path / "a/rows"
        append, delete = table.append, table.delete
    append(arrow(rows))
    (first,) = place.rglob("*.parquet")
    append(arrow(more := new_rows(RNG, ["x", "y"])))
    train(place, run := tmp_path / "run", **QUICK)
    first.write_bytes(b"which no sync may open")
    assert sync(run) == (0, 0, 0, 42)
    append(arrow(new := new_rows(RNG, ["z"])))
    delete("id = 'x'")
    assert sync(run) == (1, 0, 1, 42)
    assert contents(run) == rows | new | {"y": more["y"]}


def test_a_source_with_a_file_of_ids_is_read_whole_and_says_so(tmp_path, caplog):
    rows = RNG.normal(size=(40, 4))
    np.save(source := tmp_path / "rows.npy", rows[:30])
    train(source, tmp_path / "run", ids=range(30), **BARE)
    np.save(source, rows[1:])
    with pytest.raises(InputError, match="Give the source's ids again"):
        sync(tmp_path / "run")
    caplog.set_level("INFO", "hch")
    assert sync(tmp_path / "run", source, ids=range(1, 40)) == (10, 0, 1, 39)
    assert "all of it is read" in caplog.text


def test_a_new_partition_brings_its_value_and_a_moved_file_another(tmp_path, rows):
    (first := tmp_path / "lake/day=2025-01-01").mkdir(parents=True)
    frame(rows).to_parquet(first / "0.parquet")
    train(tmp_path / "lake", tmp_path / "run", **QUICK | {"metadata": "day"})
    first.rename(first.with_name("day=2025-01-02"))
    assert sync(tmp_path / "run") == (0, 40, 0, 40)
    assert open_run(tmp_path / "run").search(like=["s0"], k=99, where="day = 2025-01-02").ids.size == 39


def test_changes_outlive_a_training_on_the_run_itself_between_syncs(lake):
    lake.train()
    add(lake.out, frame(own := new_rows(RNG, ["mine"])))
    lake.write(d=new_rows(RNG, ["x"]))
    sync(lake.out)
    update(lake.out, {"id": ["x"], "note": ["set"]})
    train(lake.out, lake.out, overwrite=True, **QUICK)
    lake.write(c={})
    assert sync(lake.out) == (0, 0, 10, 32)
    expected = lake.rows | own | {"x": (lake.rows["x"][0], "set")}
    assert contents(lake.out) == expected == contents(lake.train())


def test_an_interrupted_sync_resumes_and_a_vacuum_forgets_it(lake, monkeypatch, caplog):
    lake.train()
    lake.write(d=new_rows(RNG, list("vwxyz")))
    monkeypatch.setattr(new_fragments, "_SMALL_ROWS", 2)
    caplog.set_level("INFO", "hch")

    def interrupted():
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(storing, "encoded", lambda *_: 1 / 0)
            sync(lake.out)

    interrupted()
    remove(lake.out, ["s0"])
    vacuum(lake.out)
    assert len(list(lake.out.glob("fragments/*/vectors"))) == 1
    interrupted()
    monkeypatch.setattr(storing, "ingested_fragment", None)
    assert sync(lake.out).added == 5
    assert "Resuming after ingest" in caplog.text
    assert not (lake.out / "sync.json").exists()
    hch_here("verify", lake.out)


@pytest.mark.parametrize("publish", ["sync", "train"])
def test_guards_warn_or_refuse_and_say_how_to_accept(lake, publish, caplog):
    def published(**guards):
        sync(lake.out, **guards) if publish == "sync" else lake.train(**guards)
        return open_run(lake.out)

    lake.train(embedding="small-v1")
    lake.write(c={})
    with pytest.raises(InputError, match=r"has lost 25%.*To accept it.*max_shrink=1"):
        published(max_shrink=0.2)
    assert open_run(lake.out).version == 1
    assert published(max_shrink=0.25, same_embedding=True).embedding == "small-v1"
    assert "has lost 25%" in caplog.text

    lake.write(a=new_rows(RNG, lake.files["a"]), b=new_rows(RNG, lake.files["b"]))
    with pytest.raises(InputError, match=r"other vectors under most.*same_embedding=false"):
        published(same_embedding=True)
    assert contents(published()) == lake.rows
    assert "other vectors under most" in caplog.text


def test_a_sync_never_mixes_two_named_embeddings(lake):
    lake.train(embedding="small-v1")
    lake.write(d=new_rows(RNG, ["x"]))
    with pytest.raises(InputError, match="was embedded by small-v1"):
        sync(lake.out, embedding="large-v2")
    assert lake.train(embedding="large-v2").embedding == "large-v2"


def test_after_a_rollback_a_series_waits_for_other_contents(lake):
    def night(**options):
        train_in_series(lake.path, lake.out, **options)
        return len(open_run(lake.out))

    night()
    lake.write(c={})
    assert night() == 30
    rollback(lake.out, to=1)
    assert night() == 40
    assert night(overwrite=True) == night() == 30


def test_crowded_lists_are_made_anew_and_the_recall_holds(tmp_path):
    rows = RNG.normal(size=(3250, 16))
    rows[3000:] = 6 + rows[3000:] / 2
    (source := tmp_path / "source").mkdir()
    tables = pd.DataFrame({"id": range(len(rows)), "embedding": list(rows)})
    tables[:3000].to_parquet(source / "0.parquet")
    train(source, run := tmp_path / "run", preset="compact", bits=32, cells=1)
    tables[3000:3010].to_parquet(source / "1.parquet")
    sync(run)
    assert len((reader := open_reader(Location.of(run))).index.parts) == 2
    assert why_training_pays(reader) is None
    tables[3010:].to_parquet(source / "2.parquet")
    sync(run)
    assert len((reader := open_reader(Location.of(run))).index.parts) == 1
    assert "have a drift of" in why_training_pays(reader)
    queries = rows[::25] + RNG.normal(0, 0.3, (130, 16))
    found, true = open_run(run).search(queries, recall=0.9).ids, cdist(queries, rows).argsort(axis=1)[:, :10]
    assert np.mean(list(map(np.isin, true, found))) > 0.88


@pytest.mark.slow
def test_in_a_store_nothing_but_the_listing_is_asked_for_and_dask_gives_the_same(
    tmp_path, rows, bucket, proxy
):
    def upload(day, some):
        frame(dict(some)).to_parquet(tmp_path / "part.parquet")
        bucket.files.put_file(tmp_path / "part.parquet", f"{bucket.url}/lake/day={day}/part.parquet")

    for day in range(8):
        upload(day, list(rows.items())[day::8])
    train(f"{bucket.url}/lake", run := tmp_path / "run", **QUICK)
    proxy.fail(403, pattern=r"\A[^\n]*lake(/|%2F)day")
    assert sync(run) == (0, 0, 0, 40)
    assert not proxy.struck
    proxy.recover()
    upload(8, new := new_rows(RNG, [f"x{number}" for number in range(5000)]))
    assert sync(run, workers=1).added == 5000
    assert open_run(run).get(["x4999"]).vectors.tolist() == [new["x4999"][0]]
