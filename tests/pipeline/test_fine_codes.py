"""Right answers come from brute force over the source's vectors, or over those that `get` decodes."""

import json
import logging
import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from hch_core.errors import DamageError, InputError
from hch_pipeline import add, index, remove, search, sync, train, vacuum
from hch_storage import open_run
from hch_storage.objects.location import Location
from hch_storage.tables.columns import read_all
from tests.processes import hch_here
from tests.run_files import reader_of

SMALL = {"preset": "compact", "bits": 32, "cells": 2}
WITHOUT_VECTORS = SMALL | {"fine_bits": 5, "no_vectors": True}


def made_up(count, columns=44, seed=0):
    rng = np.random.default_rng(seed)
    return np.float32(1 + rng.normal(size=(count, columns)) / np.arange(1, columns + 1) ** 0.4)


ROWS, QUERIES = made_up(3000), made_up(300, seed=1)


def distances(queries, rows, metric="euclidean"):
    return -np.float64(queries) @ rows.T if metric == "dot" else cdist(queries, rows, metric)


def recall_of(found, rows, metric="euclidean", queries=QUERIES):
    true = np.argsort(distances(queries, rows, metric))[:, : found.shape[1]]
    return (found[:, :, None] == true[:, None]).any(axis=2).mean()


def error_of(run, ids, vectors):
    return np.linalg.norm(open_run(run).get(ids).vectors - vectors) / np.linalg.norm(
        vectors - ROWS.mean(axis=0)
    )


def assert_ranks_by_what_it_decodes(run, metric="euclidean", **options):
    decoded = run.get(run.ids).vectors
    expected = distances(QUERIES[:40], decoded, metric)
    found = run.search(QUERIES[:40], 10, rescore="fine", shortlist=len(run), **({"nprobe": 9999} | options))
    assert found.distances == pytest.approx(np.sort(expected)[:, :10], rel=1e-3, abs=1e-5)
    assert np.mean(found.ids == run.ids[np.argsort(expected)[:, :10]]) > 0.97


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return train(ROWS, tmp_path_factory.mktemp("fine") / "run", ids=np.arange(3000), **WITHOUT_VECTORS).path


@pytest.fixture
def folder(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "run")


@pytest.mark.parametrize(("metric", "bits"), [("euclidean", 1), ("cosine", 4.5), ("dot", 8)])
def test_the_kernel_gives_the_distances_to_the_decoded_rows(tmp_path, metric, bits):
    options = WITHOUT_VECTORS | {"fine_bits": bits, "components": 20}
    run = train(ROWS, tmp_path / "run", metric=metric, **options)
    assert_ranks_by_what_it_decodes(run, metric)
    assert_ranks_by_what_it_decodes(run, metric, nprobe=None, probe=2)
    found = run.search(QUERIES, rescore="fine", nprobe=9999).ids
    stated = reader_of(run.path).training.fine.recall
    assert stated - 0.02 < recall_of(found, ROWS, metric) < stated + (0.1 if bits == 1 else 0.03)
    assert run.search(QUERIES[7], rescore="fine", nprobe=9999).ids.tolist() == found[7:8].tolist()


def test_each_bit_halves_the_error(trained, tmp_path):
    train(ROWS, tmp_path / "run", **WITHOUT_VECTORS | {"fine_bits": 3})
    errors = [error_of(run, range(3000), ROWS) for run in (tmp_path / "run", trained)]
    assert 3.3 < errors[0] / errors[1] < 4.4
    assert errors[1] < 2**-5


def test_a_zero_row_stays_at_right_angles_under_cosine(tmp_path):
    rows = np.vstack([np.zeros((1, 44), np.float32), ROWS[:400]])
    run = train(rows, tmp_path / "run", metric="cosine", **WITHOUT_VECTORS)
    assert not run.get(0).vectors.any()
    hits = run.search(np.stack([-ROWS[0], rows[0]]), 2, rescore="fine")
    assert hits.ids[0, 0] == 0
    assert hits.ids[1].tolist() == [0, 1]
    assert hits.distances[:, 0] == pytest.approx(1)


@pytest.mark.parametrize("columns", [1, 3, 1100])
def test_any_width_is_served(tmp_path, columns):
    rows = made_up(120, columns)
    run = train(rows, tmp_path / "run", preset="compact", bits=8, fine_bits=8, no_vectors=True)
    assert np.linalg.norm(run.get(range(120)).vectors - rows) < 0.02 * np.linalg.norm(
        rows - rows.mean(axis=0)
    )


def test_a_recall_is_kept_or_refused_and_the_search_tells_how_it_ranks(trained, caplog):
    run = open_run(trained)
    for recall in (0.8, 0.95):
        assert recall_of(run.search(QUERIES, recall=recall).ids, ROWS) >= recall - 0.01
    assert caplog.text.count("ranked by fine codes") == 1
    with pytest.raises(InputError, match=r"its best is 0\.9.*--fine-bits"):
        run.search(QUERIES, recall=0.999)
    with pytest.raises(InputError, match="exact rescoring needs the vectors"):
        run.search(QUERIES, rescore="exact")


def test_kept_vectors_are_read_only_where_fine_codes_do_not_suffice(tmp_path):
    train(ROWS, tmp_path / "run", fine_bits=4, **SMALL)
    assert recall_of(open_run(tmp_path / "run").search(QUERIES, recall=0.99).ids, ROWS) >= 0.985
    shutil.rmtree(reader_of(tmp_path / "run").datasets[0].vectors.location.local)
    run = open_run(tmp_path / "run")
    assert recall_of(run.search(QUERIES, recall=0.9).ids, ROWS) >= 0.9
    for beyond in ({"recall": 0.99}, {"recall": 0.9, "exclude": [1]}, {"recall": 0.9, "rescore": "exact"}):
        with pytest.raises(DamageError):
            run.search(QUERIES, **beyond)


def test_stored_rows_serve_as_queries_and_are_said_to_be_decoded(trained, tmp_path, caplog):
    true = np.argsort(distances(ROWS, ROWS))[:, 1:11]
    run = open_run(trained)
    alike = run.search(like=range(300), recall=0.9).ids
    assert run.search(like=5, within=float(distances(ROWS[5:6], ROWS[true[5, 3:5]]).mean())).ids.size in (
        3,
        4,
        5,
    )
    assert caplog.text.count("decoded from its fine codes") == 1
    search(trained, self=True, recall=0.9, out=tmp_path / "hits.npz")
    assert caplog.text.count("decoded from its fine codes") == 2
    with np.load(tmp_path / "hits.npz") as hits:
        assert (hits["ids"][:, :, None] == true[:, None]).any(axis=2).mean() > 0.9
        assert np.mean(hits["ids"][:300] == alike) > 0.999


def test_fine_codes_follow_every_change(folder):
    more = made_up(5200, seed=2)
    for span in (slice(0, 20), slice(20, 50), slice(50, 100), slice(100, 5200)):
        add(folder, more[span], ids=3000 + np.r_[span])
    remove(folder, range(0, 8200, 3))
    kept = np.flatnonzero(np.arange(8200) % 3)
    before = open_run(folder).get(kept).vectors
    assert error_of(folder, kept, np.vstack([ROWS, more])[kept]) < 2**-5
    for change in (lambda run: None, vacuum, lambda run: index(run, lists=30)):
        change(folder)
        assert np.array_equal(open_run(folder).get(kept).vectors, before)
        assert_ranks_by_what_it_decodes(open_run(folder))
    found = open_run(folder).search(QUERIES, recall=0.9).ids
    assert recall_of(np.searchsorted(kept, found), np.vstack([ROWS, more])[kept]) >= 0.9
    assert not list(folder.rglob("vectors"))
    hch_here("verify", folder)


def test_a_shuffle_of_many_levels_keeps_each_row_its_own_fine_code(folder, monkeypatch):
    monkeypatch.setattr("hch_storage.folder.shuffling._TASK_BYTES", 8000)
    monkeypatch.setattr("hch_storage.folder.shuffling._FAN_OUT", 3)
    monkeypatch.setattr("hch_storage.folder.list_files._FILE_BYTES", 2000)
    index(folder, lists=40)
    index(folder, lists=25)
    reader = reader_of(folder)
    expected = reader.training.fine_coder.encode(ROWS, open_run(folder).codes)
    assert np.array_equal(read_all(reader.fragments[0].fine), expected)
    assert not list(folder.rglob("work"))
    assert not list(folder.glob("*/fine/*/zarr.json"))


def test_a_damaged_index_is_built_again_from_the_fine_codes(folder):
    shutil.rmtree(reader_of(folder).index.first_part.path.local)
    index(folder)
    assert recall_of(open_run(folder).search(QUERIES, recall=0.9).ids, ROWS) >= 0.9


def test_added_rows_are_carried_into_a_training_with_a_warning(folder, caplog):
    more = made_up(30, seed=3)
    add(folder, more[:29], ids=np.arange(5000, 5029))
    add(folder, more[29:], ids=[7], replace=True)
    source, ids = np.vstack([ROWS, QUERIES[:1]]), np.append(np.arange(3000), 5000)
    run = train(source, folder, ids=ids, overwrite=True, keep_changes=True, seed=1, **WITHOUT_VECTORS)
    assert len(run) == 3029
    assert error_of(folder, [*range(5001, 5029), 7, 5000], np.vstack([more[1:], QUERIES[:1]])) < 2**-4
    assert "29 added row(s) are decoded" in caplog.text


def test_rows_of_another_embedding_are_not_carried(folder, caplog):
    add(folder, QUERIES[:3], ids=[5000, 5001, 5002])
    run = train(
        ROWS[:, ::-1], folder, ids=np.arange(3000), overwrite=True, keep_changes=True, **WITHOUT_VECTORS
    )
    assert len(run) == 3000
    assert "embedded anew" in caplog.text


def test_a_sync_notices_a_change_too_small_for_the_short_code(tmp_path):
    def write(rows):
        pd.DataFrame({"id": range(len(rows)), "vector": list(rows)}).to_parquet(tmp_path / "rows.parquet")

    write(ROWS[:500])
    run = train(tmp_path / "rows.parquet", tmp_path / "run", **WITHOUT_VECTORS)
    rows = ROWS[:510].copy()
    rows[:20, 30] += 0.1
    assert (run.model.encode(rows[:20]) == run.codes[:20]).all(axis=1).any()
    write(rows)
    sync(tmp_path / "run")
    assert reader_of(tmp_path / "run").stored_rows == 530
    assert error_of(tmp_path / "run", range(510), rows) < 2**-5


def test_long_rows_that_were_added_are_found_under_dot(tmp_path):
    train(ROWS, tmp_path / "run", metric="dot", **WITHOUT_VECTORS)
    long = 12 * (made_up(30, seed=4) - 1)
    add(tmp_path / "run", long)
    found = open_run(tmp_path / "run").search(QUERIES - 1, recall=0.9).ids
    assert recall_of(found, np.vstack([ROWS, long]), "dot", QUERIES - 1) >= 0.9


def test_a_target_picks_a_small_run_that_reaches_it(tmp_path, caplog):
    caplog.set_level(logging.INFO, "hch")
    np.save(tmp_path / "rows.npy", ROWS)
    sizes = []
    for target in (0.8, 0.95):
        out = tmp_path / str(target)
        hch_here(
            "train", tmp_path / "rows.npy", "--out", out, "--preset=compact", f"--target-recall={target}"
        )
        assert target <= recall_of(open_run(out).search(QUERIES, recall=target).ids, ROWS) < target + 0.1
        assert f"chosen for a recall of {target}" in hch_here("info", out).stdout
        sizes.append(json.loads(hch_here("info", out, "--json").stdout)["bytes"])
        files = {(file.stat().st_ino, file.stat().st_size) for file in out.rglob("*") if file.is_file()}
        assert sizes[-1] == sum(size for _, size in files)
    assert sizes[0] < sizes[1] < ROWS.nbytes * 0.8


def test_damage_to_fine_codes_is_told(folder):
    fine = reader_of(folder).fragments[0].fine
    damaged = bytearray(fine.file_of(0).read())
    damaged[100] ^= 1
    fine.file_of(0).local.write_bytes(damaged)
    with pytest.raises(DamageError, match="does not match its checksum"):
        open_run(folder).search(QUERIES, rescore="fine", nprobe=9999)
    assert "fine" in hch_here("verify", folder, status=2).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "compact", "fine_bits": 9}, "--fine-bits is 9"),
        ({"preset": "compact", "fine_bits": 0}, "--fine-bits is 0"),
        ({"preset": "compact", "target_recall": 95}, "--target-recall is 95"),
        ({"preset": "compact", "fine_bits": 2, "target_recall": 0.9}, "only one"),
        ({"fine_bits": 2}, "--fine-bits means nothing to the preset semantic"),
        ({"target_recall": 0.9}, "--target-recall means nothing to the preset semantic"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train(ROWS, tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_run_without_fine_codes_names_the_flag(tmp_path):
    with pytest.raises(InputError, match=r"has no fine codes.*--fine-bits"):
        train(ROWS[:300], tmp_path / "run", **SMALL).search(QUERIES, rescore="fine")


@pytest.mark.slow
def test_workers_and_a_bucket_give_the_same_fine_codes_and_hits(trained, proxy, bucket, tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    run = train(tmp_path / "rows.npy", f"{bucket.url}/run", workers=2, **WITHOUT_VECTORS)
    here = open_run(trained)
    assert np.array_equal(run.get(range(3000)).vectors, here.get(range(3000)).vectors)
    search(run.path, self=True, recall=0.9, out=tmp_path / "hits.npz", workers=2)
    with np.load(tmp_path / "hits.npz") as hits:
        assert np.array_equal(hits["ids"][:200], here.search(like=range(200), recall=0.9).ids)


@pytest.mark.parametrize("kept_bytes", [0, 1 << 20])
def test_a_query_asks_a_store_for_few_ranges(trained, monkeypatch, kept_bytes):
    monkeypatch.setattr("hch_storage.objects.row_reader._KEPT_BYTES", kept_bytes)
    store = f"memory://fine-{kept_bytes}"
    fsspec.filesystem("memory").put(trained, store, recursive=True)
    run, asked, read = open_run(store), [], Location.read
    monkeypatch.setattr(Location, "read", lambda file, *span: asked.append(file.url) or read(file, *span))
    options = {"rescore": "fine", "shortlist": 200, "nprobe": 9999}
    assert np.array_equal(run.search(QUERIES[0], **options), open_run(trained).search(QUERIES[0], **options))
    of_fine = [url.rpartition("/")[2] for url in asked if url.startswith(store) and "/fine/" in url]
    assert sorted(of_fine) == ["blocks-0.bin", "directory.bin"]
