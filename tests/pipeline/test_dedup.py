"""Right answers come from all the distances, and a plain loop over them."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from hch_core.errors import InputError, ResourceError
from hch_pipeline import add, dedup, remove, rollback, search, train, vacuum
from hch_pipeline.joining.earliest import EARLIEST
from hch_pipeline.joining.tasks import JoinTasks, Pairs
from hch_storage import open_run
from tests.processes import hch_here

WITHIN = 0.9
QUICK = {"preset": "compact", "bits": 16, "cells": 1}


def corpus(seed=0, columns=12):
    """Lone rows, copies, a chain whose ends are far apart, and a dense cloud wider than the distance."""
    rng = np.random.default_rng(seed)
    lone = rng.normal(size=(1500, columns))
    near = lone[:300] + 0.15 * rng.normal(size=(300, columns))
    chain = lone[400] + 0.6 * np.arange(1, 12)[:, None] * np.eye(columns)[0]
    cloud = lone[500] + 0.25 * rng.normal(size=(600, columns))
    rows = np.vstack([lone, near, chain, cloud, lone[rng.integers(280, 330, size=150)]])
    return np.float32(rows[rng.permutation(len(rows))])


ROWS = corpus()
SCORES = np.random.default_rng(1).integers(50, size=len(ROWS))


def distances(rows, others, metric="euclidean"):
    return -np.float64(rows) @ others.T if metric == "dot" else cdist(rows, others, metric)


def greedily_dropped(near, order):
    kept, dropped = [], set()
    for row in order:
        dropped.add(row) if near[row, kept].any() else kept.append(row)
    return dropped


def found(run, tmp_path, within=WITHIN, **options):
    done = dedup(run, within, out=tmp_path / "found.parquet", **options)
    return done, pd.read_parquet(tmp_path / "found.parquet")


def assert_sound(table, apart, within):
    gone = table[~table.keep]
    assert set(gone.duplicate_of) <= set(table.id[table.keep])
    assert gone.distance.max() <= within + 1e-6
    assert gone.distance.to_numpy() == pytest.approx(apart[gone.id, gone.duplicate_of], rel=1e-3, abs=1e-5)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    frame = pd.DataFrame({"vector": list(ROWS), "score": SCORES, "keep": [f"t{i}" for i in range(len(ROWS))]})
    return train(frame, tmp_path_factory.mktemp("dedup") / "run", metadata="score,keep", **QUICK).path


@pytest.fixture
def by_lists(monkeypatch):
    """As for many rows: lists, several parts, lists that take several tasks, and many small sends."""
    monkeypatch.setattr("hch_pipeline.joining.join.EXACT_PAIRS", 0)
    monkeypatch.setattr("hch_pipeline.searching.joined.EXACT_PAIRS", 0)
    monkeypatch.setattr("hch_pipeline.joining.join._TASK_VALUES", 64 * 400)
    monkeypatch.setattr("hch_pipeline.joining.join._SENT_BYTES", 100_000)
    monkeypatch.setattr("hch_pipeline.joining.join._DRIVER_PAIRS", 1000)
    monkeypatch.setattr("hch_pipeline.joining.tasks._HELD_PAIRS", 5000)
    monkeypatch.setattr("hch_core.search.pairs._BLOCK_BYTES", 64 * 64)


@pytest.mark.parametrize(
    ("prefer", "order"),
    [
        ("first", range(len(ROWS))),
        ("last", range(len(ROWS))[::-1]),
        ("score", np.argsort(-SCORES, kind="stable")),
        ("-score", np.argsort(SCORES, kind="stable")),
    ],
)
def test_a_row_is_dropped_only_for_a_kept_one_that_is_preferred(run, tmp_path, prefer, order):
    apart = distances(ROWS, ROWS)
    done, table = found(run, tmp_path, prefer=prefer)
    assert set(table.id[~table.keep]) == greedily_dropped(apart <= WITHIN, order)
    assert_sound(table, apart, WITHIN)
    assert set(table.id) == set(np.flatnonzero((apart <= WITHIN).sum(axis=1) > 1))
    assert done[:5] == (len(ROWS), table.duplicate_of[~table.keep].nunique(), (~table.keep).sum(), 1, 0)
    assert list(table) == ["id", "keep", "duplicate_of", "distance", "score", "metadata_keep"]
    assert table.score.tolist() == SCORES[table.id].tolist()


@pytest.mark.parametrize(("metric", "within"), [("cosine", 0.03), ("dot", -24)])
@pytest.mark.parametrize("preset", ["compact", "neighbors"])
def test_it_serves_each_metric_and_preset(tmp_path, metric, within, preset):
    if (metric, preset) == ("dot", "neighbors"):
        metric, within = "euclidean", 0
    rows = np.vstack([ROWS, np.zeros((3, 12), np.float32)])
    path = train(rows, tmp_path / "run", preset=preset, bits=16, metric=metric).path
    apart = np.nan_to_num(distances(rows, rows, metric), nan=1)
    table = found(path, tmp_path, within)[1]
    assert set(table.id[~table.keep]) == greedily_dropped(apart <= within, range(len(rows)))
    assert_sound(table, apart, within)


def test_lists_find_the_share_of_the_pairs_that_is_stated(run, tmp_path, by_lists, caplog):
    apart = distances(ROWS, ROWS)
    true = np.count_nonzero(apart <= WITHIN) - len(ROWS)
    caplog.set_level("INFO", "hch")
    for recall in (0.7, 0.99):
        share = search(run, self=True, within=WITHIN, recall=recall, out=tmp_path / "all.parquet").hits / true
        assert recall <= share < recall + 0.15
        assert f"finds {share:.2f}" in caplog.text or f"finds {share - 0.005:.2f}" in caplog.text
    done, table = found(run, tmp_path, recall=0.9)
    assert 0.9 <= done.recall < 1
    assert 0 < done.recall_error < 0.02
    assert_sound(table, apart, WITHIN)
    assert done.dropped == pytest.approx(len(greedily_dropped(apart <= WITHIN, range(len(ROWS)))), rel=0.05)


def test_a_recall_of_one_is_exact_over_many_tasks(run, tmp_path, by_lists):
    table = found(run, tmp_path, recall=1)[1]
    assert set(table.id[~table.keep]) == greedily_dropped(distances(ROWS, ROWS) <= WITHIN, range(len(ROWS)))


def test_a_crowd_over_many_lists_gives_a_row_few_pairs_and_the_same_choice(run, tmp_path, monkeypatch):
    monkeypatch.setattr("hch_pipeline.joining.join.EXACT_PAIRS", 0)
    counts, unpacked = [], Pairs.unpacked
    monkeypatch.setattr(Pairs, "unpacked", lambda stored: counts.append(len(stored)) or unpacked(stored))
    apart = distances(ROWS, ROWS)
    done, table = found(run, tmp_path, 5, recall=1 - 1e-9)
    assert set(table.id[~table.keep]) == greedily_dropped(apart <= 5, range(len(ROWS)))
    assert set(table.id) == set(np.flatnonzero((apart <= 5).sum(axis=1) > 1))
    assert_sound(table, apart, 5)
    assert max(counts) <= 2 * EARLIEST * done.rows  # its lists make two tasks


def test_a_distance_that_looks_like_a_cosine_similarity_draws_a_warning(run, tmp_path, caplog):
    by_cosine = train(ROWS[:200], tmp_path / "run", metric="cosine", **QUICK).path
    dedup(run, 0.9)
    dedup(by_cosine, 0.1)
    assert "For a cosine similarity" not in caplog.text
    dedup(by_cosine, 0.9)
    assert "For a cosine similarity of 0.9 or more, give --within 0.1." in caplog.text


def test_where_the_sample_has_no_pair_no_recall_is_claimed(tmp_path, by_lists):
    path = train(np.random.default_rng(0).normal(size=(800, 12)), tmp_path / "run", **QUICK).path
    done, table = found(path, tmp_path, 0.01)
    assert (done.dropped, done.recall, len(table)) == (0, None, 0)


def test_identical_rows_are_never_compared(tmp_path, monkeypatch):
    rows = np.vstack([ROWS[:200], np.repeat(ROWS[7:8], 30_000, axis=0)])
    path, sent, records = train(rows, tmp_path / "run", **QUICK).path, [], JoinTasks.records
    monkeypatch.setattr(JoinTasks, "records", lambda *given: sent.append(records(*given)) or sent[-1])
    table = found(path, tmp_path, 0)[1]
    assert sum(map(len, sent)) <= 200
    assert (table.duplicate_of[table.id >= 200] == np.flatnonzero((rows == ROWS[7]).all(axis=1))[0]).all()
    assert (table.id >= 200).sum() == 30_000


def test_rows_outside_a_filter_play_no_part(run, tmp_path):
    done, table = found(run, tmp_path, where="score < :most", params={"most": 20})
    passing = np.flatnonzero(SCORES < 20)
    assert set(table.id[~table.keep]) == greedily_dropped(distances(ROWS, ROWS) <= WITHIN, passing)
    assert done.rows == len(passing)
    assert found(run, tmp_path, where="score < 0")[0][:3] == (0, 0, 0)


@pytest.mark.parametrize("kind", ["file", "run", "array"])
def test_against_drops_the_rows_that_leak(run, tmp_path, kind):
    others = np.float16(np.vstack([ROWS[:40] + 0.1, ROWS[:5] + 0.1, corpus(seed=5)[:200]]))
    names = [f"test-{number}" for number in range(len(others))]
    frame = pd.DataFrame({"id": names, "vector": list(np.float32(others))})
    frame.to_parquet(tmp_path / "others.parquet")
    against = {"file": tmp_path / "others.parquet", "array": others}.get(kind)
    against = train(frame, tmp_path / "other", **QUICK).path if against is None else against
    table, apart = found(run, tmp_path, against=against)[1], distances(ROWS, others)
    leaking = np.flatnonzero(apart.min(axis=1) <= WITHIN)
    assert table.id.tolist() == leaking.tolist()
    assert not table.keep.any()
    nearest = apart[leaking].argmin(axis=1).tolist()
    assert table.duplicate_of.tolist() == (nearest if kind == "array" else [names[each] for each in nearest])


def test_applying_makes_one_version_that_a_rollback_undoes(tmp_path):
    path = train(ROWS[:2000], tmp_path / "run", **QUICK).path
    add(path, ROWS[2000:])
    remove(path, range(50))
    done = dedup(path, WITHIN, apply=True)
    dropped = greedily_dropped(distances(ROWS, ROWS) <= WITHIN, range(50, len(ROWS)))
    assert set(open_run(path).ids) == set(range(50, len(ROWS))) - dropped
    assert (done.version, open_run(path).version) == (4, 4)
    assert dedup(path, WITHIN, apply=True)[2:6] == (0, 1, 0, 4)
    assert rollback(path, to=3).rows == len(ROWS) - 50


def test_applying_never_takes_along_a_kept_row_with_the_same_id(tmp_path):
    path = train(np.vstack([ROWS[:99], ROWS[:1]]), tmp_path / "run", ids=[*range(99), 0], **QUICK).path
    with pytest.raises(InputError, match="several rows have the id '0'"):
        dedup(path, 0, apply=True)
    assert len(open_run(path)) == 100


def test_a_run_without_vectors_is_joined_by_its_fine_codes(tmp_path, caplog):
    stored = train(ROWS, tmp_path / "run", fine_bits=6, no_vectors=True, **QUICK)
    decoded = stored.get(stored.ids).vectors
    table = found(stored.path, tmp_path)[1]
    assert set(table.id[~table.keep]) == greedily_dropped(cdist(decoded, decoded) <= WITHIN, range(len(ROWS)))
    assert "decoded from its fine codes" in caplog.text


def test_it_resumes_and_a_vacuum_erases_what_it_left(tmp_path, by_lists, monkeypatch):
    monkeypatch.setattr("hch_pipeline.joining.workplace.is_small", lambda shape: False)
    path = train(ROWS, tmp_path / "run", **QUICK).path
    expected, meet, met = found(path, tmp_path)[1], JoinTasks.meet, []

    def failing(tasks, folder, *others):
        met.append((folder, others[-1].number))
        if met.count(("pairs-1", 3)) == 1 and met[-1] == ("pairs-1", 3):
            raise ResourceError("a fault that passes")
        return meet(tasks, folder, *others)

    monkeypatch.setattr(JoinTasks, "meet", failing)
    with pytest.raises(ResourceError):
        found(path, tmp_path)
    assert found(path, tmp_path)[1].equals(expected)
    assert met.count(("pairs-1", 0)) == 1
    assert not (tmp_path / "run" / "joins").exists()
    met.clear()
    with pytest.raises(ResourceError):
        found(path, tmp_path)
    remove(path, [1])
    vacuum(path)
    assert not (tmp_path / "run" / "joins").exists()


def test_without_a_distance_it_helps_to_choose_one(run, tmp_path):
    guide = json.loads(hch_here("dedup", run, "--json", "--out", tmp_path / "plot.png").stdout)["distances"]
    apart = distances(ROWS, ROWS)
    assert len(guide) >= 5
    for step in guide:
        dropped = greedily_dropped(apart <= step["within"], range(len(ROWS)))
        assert step["dropped"] == pytest.approx(len(dropped), rel=0.05)
        for pair in step["examples"]:
            assert pair["distance"] == pytest.approx(
                apart[pair["row"]["id"], pair["duplicate_of"]["id"]], 1e-4
            )
            assert pair["row"]["score"] == SCORES[pair["row"]["id"]]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert f"t{guide[1]['examples'][0]['row']['id']}" in hch_here("dedup", run).stdout


def test_the_command_prints_its_counts(run, tmp_path):
    printed = hch_here("dedup", run, "--within", WITHIN, "--out", tmp_path / "found.csv").stdout
    table = pd.read_csv(tmp_path / "found.csv")
    assert f"To drop  {(~table.keep).sum():,}" in printed
    assert "1.0000 of the true pairs" in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": -1}, "Give a distance from 0"),
        ({"apply": True}, "--apply needs --within"),
        ({"within": 1, "prefer": "size"}, "prefer: has no column 'size'"),
        ({"within": 1, "recall": 2}, "--recall is 2"),
        ({"within": 1, "out": "found.npz"}, "its ending names no format"),
        ({"out": "found.csv"}, "give --within too"),
        ({"within": 1, "against": np.ones((5, 3))}, "have 3 columns"),
        ({"within": 1, "against": "other", "prefer": "last"}, "Leave out --prefer"),
    ],
)
def test_bad_options_are_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        dedup(run, **options)


def test_a_run_is_not_checked_against_itself(run):
    with pytest.raises(InputError, match="is the run itself"):
        dedup(run, 1, against=run)


@pytest.mark.slow
def test_workers_give_the_answer_of_threads(tmp_path):
    rows = np.vstack([corpus(seed) for seed in range(10)])
    path = train(rows, tmp_path / "run", **QUICK).path
    (here, expected), (there, table) = (found(path, tmp_path, workers=each) for each in (None, 2))
    assert here == there
    assert 0.99 <= here.recall <= 1
    assert table.equals(expected)


# Searches of every stored row.


def hits_of(run, tmp_path, **options):
    search(run, self=True, out=tmp_path / "hits.parquet", **options)
    return pd.read_parquet(tmp_path / "hits.parquet")


def others_apart():
    return distances(ROWS, ROWS) + np.diag(np.full(len(ROWS), np.inf))


def test_an_index_finds_each_rows_nearest_at_the_recall(run, tmp_path, by_lists):
    hits = hits_of(run, tmp_path, recall=0.9)
    assert 0.9 <= np.mean(hits.distance <= np.sort(others_apart())[hits["query"], 9] + 1e-5) < 0.97


def test_the_join_finds_each_rows_nearest_at_the_recall(tmp_path, by_lists):
    frame = pd.DataFrame({"vector": list(ROWS), "score": SCORES})
    run = train(frame, tmp_path / "run", metadata="score", preset="neighbors").path
    hits, apart = hits_of(run, tmp_path, k=5, recall=0.9, where="score >= 10"), others_apart()
    apart[:, SCORES < 10] = np.inf
    assert hits["query"].tolist() == np.arange(len(ROWS)).repeat(5).tolist()
    assert hits.distance.to_numpy() == pytest.approx(apart[hits["query"], hits.id], rel=1e-4, abs=1e-6)
    assert 0.9 <= np.mean(hits.distance <= np.sort(apart)[hits["query"], 4] + 1e-5) < 0.99


@pytest.mark.parametrize("joins", [False, True])
def test_within_gives_every_pair_unless_k_cuts_them_off(run, tmp_path, request, caplog, joins):
    if joins:
        request.getfixturevalue("by_lists")
    options = {"recall": 1} if joins else {"nprobe": 9999}
    hits, are_near = hits_of(run, tmp_path, within=WITHIN, **options), others_apart() <= WITHIN
    assert sorted(zip(hits["query"], hits.id, strict=True)) == list(zip(*np.nonzero(are_near), strict=True))
    most = int(are_near.sum(axis=1).max())
    assert len(hits_of(run, tmp_path, within=WITHIN, k=most, **options)) == len(hits)
    assert "cut them off" not in caplog.text
    assert (
        len(hits_of(run, tmp_path, within=WITHIN, k=3, **options)) == are_near.sum(axis=1).clip(max=3).sum()
    )
    assert f"{np.count_nonzero(are_near.sum(axis=1) > 3):,} queries have more than 3" in caplog.text


def test_different_leaves_out_the_rows_that_share_the_querys_value(tmp_path):
    rows = np.vstack([ROWS[:600], np.repeat(ROWS[:1], 60, axis=0)])
    labels = np.append(SCORES[:600] % 3, np.arange(60) // 25)
    path = train(rows, tmp_path / "run", labels=labels, **QUICK).path
    apart = np.where(labels[:, None] == labels, np.inf, distances(rows, rows))
    hits = hits_of(path, tmp_path, k=4, different="label")
    assert hits.id.tolist() == np.argsort(apart, kind="stable")[:, :4].ravel().tolist()
    with pytest.raises(InputError, match="Give --self too"):
        search(path, like=[1], different="label", out=tmp_path / "hits.csv")


def test_a_zero_vector_gets_its_hits_too(tmp_path, by_lists):
    rows = np.vstack([ROWS[:500], np.zeros((1, 12))])
    path = train(rows, tmp_path / "run", metric="cosine", preset="neighbors").path
    assert hits_of(path, tmp_path, k=2, recall=0.9).tail(2).distance.tolist() == pytest.approx([1, 1])
