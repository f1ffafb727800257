"""Filters, stored rows as queries, and search in tasks."""

import os

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy.spatial.distance import cdist

from hch_core import InputError
from hch_pipeline import add, remove, search, train
from hch_pipeline.operations import search as searching
from hch_pipeline.operations.encode import encode_file
from hch_pipeline.progress import Progress
from hch_pipeline.searching.request import SearchRequest
from hch_storage import open_run
from hch_storage.sources.read_options import ReadOptions
from tests.pipeline.operations.conftest import COLUMNS, random_rows, saved, without_cluster

RNG = np.random.default_rng(1)


@pytest.fixture
def small_tasks(monkeypatch):
    """Five stretches of 400 rows, and several batches."""
    monkeypatch.setattr(searching, "_STRETCH_BYTES", 700)
    monkeypatch.setattr(searching, "_FEW_QUERIES", 100)


@pytest.mark.parametrize(
    ("preset", "settings", "options"),
    [
        ("neighbors", {}, {"k": 30}),
        ("neighbors", {}, {"radius": 4, "label": "b"}),
        ("neighbors", {}, {"radius": 6, "k": 3}),
        ("neighbors", {}, {"rescore": "exact", "shortlist": 15, "exclude": ["n4", "n9"]}),
        ("compact", {"cells": 32}, {"probe": 1, "k": 40}),
        (
            "compact",
            {"cells": 32},
            {"probe": 2, "only": [f"n{number}" for number in range(0, 400, 23)], "k": 4},
        ),
        ("compact", {"cells": 32}, {"probe": 2, "rescore": "exact", "shortlist": 12, "within": 3.5}),
        ("compact", {"cells": 32, "metric": "cosine"}, {"k": 500, "label": ["a"]}),
        ("compact", {"cells": 32}, {"only": []}),
    ],
)
@pytest.mark.parametrize("own", [False, True], ids=["queries", "self"])
def test_tasks_on_stretches_find_what_one_process_does(
    copied, tmp_path, small_tasks, preset, settings, options, own
):
    folder, rows = copied(preset, **settings)
    more = random_rows(RNG, ["x", "y"]) | {"zero": (np.zeros(COLUMNS, np.float32), "a")}
    add(folder, saved(tmp_path / "more.parquet", more))
    remove(folder, list(rows)[100:130])
    queries = (
        {"self": True}
        if own
        else {"queries": saved(tmp_path / "q.parquet", random_rows(RNG, range(250)) | {250: more["zero"]})}
    )
    search(folder, out=tmp_path / "one.parquet", **queries, **options)
    with without_cluster():
        search(folder, out=tmp_path / "tasks.parquet", workers=2, **queries, **options)
    one, tasks = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("one", "tasks"))
    pd.testing.assert_frame_equal(tasks, one, check_exact=True)
    assert one.empty == (options == {"only": []})


def test_near_duplicates_are_each_others_hits_and_nobody_is_its_own(copied, tmp_path):
    folder, rows = copied("compact")
    add(
        folder,
        saved(
            tmp_path / "twins.parquet", {"same": rows["n3"], "near": (rows["n8"][0] + np.float32(0.01), "a")}
        ),
    )
    assert search(folder, self=True, rescore="exact", within=0.1, out=tmp_path / "hits.csv") == (402, 4)
    hits = pd.read_csv(tmp_path / "hits.csv")
    assert list(zip(hits["query"], hits["id"], strict=True)) == [
        ("n3", "same"),
        ("n8", "near"),
        ("same", "n3"),
        ("near", "n8"),
    ]
    np.testing.assert_allclose(hits["distance"], [0, 0.01 * COLUMNS**0.5] * 2, atol=1e-5)


@pytest.mark.parametrize("preset", ["neighbors", "compact"])
def test_k_rows_come_back_however_few_pass_and_none_if_none_does(trained, preset):
    path, rows = trained(preset, **({"cells": 32} if preset == "compact" else {}))
    run, probe = open_run(path), {"probe": 1} if preset == "compact" else {}
    far = [list(rows)[n] for n in cdist([rows["n0"][0]], [row for row, _ in rows.values()])[0].argsort()[-3:]]
    assert sorted(run.search(rows["n0"][0], 3, only=[*far, "nobody"], **probe).ids[0]) == sorted(far)
    assert run.search(like=far[:1], k=9, only=far).ids.shape == (1, 2)
    for nothing in ({"only": []}, {"label": "nowhere"}, {"only": "n1", "exclude": "n1"}, {"only": [1]}):
        assert run.search(np.ones((2, COLUMNS)), **nothing).ids.shape == (2, 0)


def test_a_filter_that_is_changed_in_place_is_read_again(trained):
    run, only = open_run(trained("neighbors", int)[0]), np.array([7])
    for name in (7, 14):
        only[0] = name
        assert run.search(np.ones(COLUMNS), only=only).ids.tolist() == [[name]]


def test_a_matrix_of_labels_is_filtered_by_class_and_written_as_lists(tmp_path):
    rows, labels = RNG.standard_normal((60, 5)), RNG.random((60, 3)) < 0.5
    np.savez(source := tmp_path / "rows.npz", vectors=rows, labels=labels)
    with without_cluster():
        run = train(source, tmp_path / "run", preset="neighbors", bits=8)
    hits = run.search_radius(rows[0], 8, label=2)
    assert sorted(hits.ids) == np.flatnonzero(labels[:, 2]).tolist()
    np.testing.assert_array_equal(hits.labels, labels[hits.ids])
    search(run.path, like=[0], out=tmp_path / "hits.parquet")
    table = pd.read_parquet(tmp_path / "hits.parquet")
    assert list(map(list, table["label"])) == [np.flatnonzero(row).tolist() for row in labels[table["id"]]]
    with pytest.raises(InputError, match="the classes 0 to 2, and 'cat' is none"):
        run.search(rows[0], label="cat")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of QUERIES, --like and --self"),
        ({"self": True, "like": ["n1"]}, "one of QUERIES"),
        ({"like": ["nobody"]}, "has no row with the id 'nobody'"),
        ({"self": True, "onyl": ["n1"]}, "no option 'onyl'"),
        ({"self": True, "only": "absent.txt"}, r"absent\.txt"),
    ],
)
def test_a_search_that_makes_no_sense_is_refused_and_writes_nothing(trained, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        search(trained("neighbors")[0], out=tmp_path / "hits.csv", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_lost_worker_changes_no_hit(trained, tmp_path, small_tasks):
    class Killer(Progress):
        killed = False

        def advanced(self, done, total):
            if done == 8:
                next(
                    each
                    for each in psutil.Process(os.getpid()).children()
                    if "spawn_main" in str(each.cmdline()) and each not in others
                ).kill()
                self.killed = True

    path, killer, others = trained("neighbors")[0], Killer(), psutil.Process().children()
    options = {"rescore": "exact", "shortlist": 20}
    search(path, self=True, out=tmp_path / "one.jsonl", **options)
    searching.Search(
        SearchRequest.of(run=path, each_row=True, workers=2, **options), tmp_path / "two.jsonl"
    ).write(killer)
    assert killer.killed
    assert (tmp_path / "two.jsonl").read_bytes() == (tmp_path / "one.jsonl").read_bytes()


def test_an_open_run_does_not_take_the_name_of_a_file_for_an_id(trained, tmp_path):
    (path := tmp_path / "ids.txt").write_text("n1")
    with pytest.raises(InputError, match="is a file, and no id of the run"):
        open_run(trained("neighbors")[0]).search(np.ones(COLUMNS), exclude=str(path))


def test_compact_codes_are_not_written_in_an_order_that_nothing_reads(trained, tmp_path):
    path = trained("compact")[0]
    with pytest.raises(InputError, match="Leave out --bit-order"):
        encode_file(path, path, str(tmp_path / "codes.npy"), None, "big", ReadOptions())
