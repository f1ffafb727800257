"""`recall=` under other conditions than training measured, and `hch evaluate --recall`, by brute force."""

import json

import numpy as np
import pytest

from hch_pipeline import add, index, remove, train
from hch_storage import open_run
from tests.pipeline.index.conftest import COUNT, QUERIES, ROWS, distances, recall
from tests.processes import hch_here

ASKED, LEAST = 0.95, 0.925
NEAR_QUERIES = QUERIES[np.argsort(QUERIES[:, 0])[:150]]
FAR_ROWS = np.flatnonzero(ROWS[:, 0] > np.median(ROWS[:, 0]))
PRESETS = [{}, {"metric": "cosine"}, {"metric": "dot"}, {"preset": "neighbors"}]


def recall_among(kept, found, queries, metric="euclidean"):
    assert np.isin(found, kept).all()
    return recall(np.searchsorted(kept, found), ROWS[kept], metric, queries)


@pytest.mark.parametrize("options", PRESETS)
def test_it_holds_under_a_filter_that_keeps_the_far_half(indexed, options):
    run = open_run(indexed(**options))
    found = run.search(NEAR_QUERIES, recall=ASKED, only=FAR_ROWS).ids
    assert recall_among(FAR_ROWS, found, NEAR_QUERIES, run.settings["metric"]) > LEAST


@pytest.mark.parametrize("step", [10, 100])
def test_it_holds_after_most_rows_are_removed(copied, step):
    kept = np.arange(0, COUNT, step)
    remove(folder := copied(), np.setdiff1d(np.arange(COUNT), kept))
    assert recall_among(kept, open_run(folder).search(QUERIES, recall=ASKED).ids, QUERIES) > LEAST


def test_it_holds_where_each_row_has_near_copies(tmp_path):
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.float32(ROWS[:700].repeat(12, axis=0) + rng.normal(0, 0.01, (8400, 16))))
    run = train(rows, tmp_path / "run", preset="compact", bits=32)
    assert recall(run.search(QUERIES, recall=ASKED).ids, rows) > LEAST


def test_long_rows_that_were_added_are_found_once_and_obey_filters_and_removals(copied):
    add(folder := copied(metric="dot"), long := 3 * ROWS[:200])
    rows, run = np.vstack([ROWS, long]), open_run(folder)
    found = run.search(QUERIES, recall=ASKED).ids
    assert recall(found, rows, "dot") > LEAST
    assert all(len(set(hits)) == 10 for hits in found.tolist())
    assert run.search(QUERIES, recall=ASKED, exclude=np.arange(COUNT, len(rows))).ids.max() < COUNT
    remove(folder, [gone := int(found.max())])
    assert gone not in open_run(folder).search(QUERIES, recall=ASKED).ids


def test_index_measures_added_rows_too_where_training_had_queries(tmp_path):
    old, new = ROWS[:4000], ROWS[4000:8000, ::-1] + 1
    train(old, folder := tmp_path / "run", preset="compact", bits=32, queries=QUERIES)
    add(folder, new)
    index(folder)
    queries = np.vstack([QUERIES, QUERIES[:, ::-1] + 1])
    found = open_run(folder).search(queries, recall=ASKED).ids
    assert recall(found, np.vstack([old, new]), queries=queries) > LEAST


@pytest.mark.parametrize("options", [{}, {"preset": "neighbors"}])
@pytest.mark.parametrize("way", [{}, {"recall": ASKED}])
def test_a_query_finds_alone_what_it_finds_in_a_batch(indexed, options, way):
    run = open_run(indexed(**options))
    alone = [run.search(query[None], only=FAR_ROWS, **way).ids[0] for query in QUERIES[:60]]
    np.testing.assert_array_equal(run.search(QUERIES, only=FAR_ROWS, **way).ids[:60], alone)


def test_a_run_without_vectors_says_once_that_it_cannot_check(indexed, caplog):
    run = open_run(indexed(no_vectors=True))
    run.search(QUERIES, recall=0.2)
    run.search(QUERIES, recall=0.2)
    assert caplog.text.count("nothing can check the recall") == 1


@pytest.mark.parametrize("metric", ["euclidean", "dot"])
def test_evaluate_prints_the_recall_that_a_search_finds(copied, tmp_path, metric):
    remove(folder := copied(**({"metric": "dot"} if metric == "dot" else {})), FAR_ROWS[:500])
    np.save(tmp_path / "queries.npy", NEAR_QUERIES)
    np.savetxt(tmp_path / "only.txt", FAR_ROWS, "%d")
    command = "evaluate", folder, "--recall", 0.8, "--queries", tmp_path / "queries.npy"
    told = json.loads(hch_here(*command, "--only", tmp_path / "only.txt", "--json").stdout)

    kept, found = FAR_ROWS[500:], open_run(folder).search(NEAR_QUERIES, recall=0.8, only=FAR_ROWS).ids
    truth = kept[np.argsort(distances(NEAR_QUERIES, ROWS[kept], metric), axis=1)[:, :10]]
    each = np.mean(list(map(np.isin, truth, found)), axis=1)
    assert (told["rows"], told["queries"], told["k"]) == (len(kept), 150, 10)
    assert told["found"] == pytest.approx(each.mean(), abs=1e-3)
    assert told["error"] == pytest.approx(each.std(ddof=1) / 150**0.5, abs=1e-3)


def test_evaluate_asks_stored_rows_where_there_are_no_queries(indexed):
    told = json.loads(hch_here("evaluate", indexed(), "--recall", 0.8, "--json").stdout)
    assert told["queries_are_rows"]
    assert told["found"] == pytest.approx(
        recall(open_run(indexed()).search(QUERIES, recall=0.8).ids), abs=0.03
    )
    assert f"{told['found']:.3f} ± " in hch_here("evaluate", indexed(), "--recall", 0.8).stdout


@pytest.mark.parametrize(
    ("options", "flags", "message"),
    [
        ({}, ["--label", 3], "Give --recall too"),
        ({}, ["--recall", 0.9, "--nprobe", 3], "Give only one"),
        ({}, ["--recall", 0.9, "--label", 5000], "too few to check"),
        ({}, ["--recall", 95], "such as 0.95"),
        ({"no_vectors": True}, ["--recall", 0.2], "checking a recall"),
    ],
)
def test_evaluate_refuses_what_it_cannot_check(indexed, options, flags, message):
    assert message in hch_here("evaluate", indexed(**options), *flags, status=2).stderr
