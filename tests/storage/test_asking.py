"""A search gives what was asked, however it was asked."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hch_pipeline import remove, search, train, vacuum
from hch_storage import open_run

ROWS = np.random.default_rng(0).standard_normal((120, 37))
IDS = [f"n{number}" for number in range(len(ROWS))]


def trained(folder, rows=ROWS, **options):
    return train(rows, folder / "run", **{"preset": "compact", "bits": 16} | options)


@pytest.mark.parametrize(
    ("dtype", "factor"), [("f2", 1), ("f4", 1), ("f4", 3.7), ("f4", 1e-25), ("f8", 3.7), ("i1", 3)]
)
def test_within_0_finds_the_rows_of_one_direction_under_cosine(tmp_path, dtype, factor):
    rows = (9 * ROWS).astype(dtype)
    trained(tmp_path, np.vstack([rows, (rows[:20] * factor).astype(dtype)]), metric="cosine")
    search(tmp_path / "run", self=True, rescore="exact", within=0, out=tmp_path / "hits.npz")
    assert np.load(tmp_path / "hits.npz")["ids"].tolist() == [*range(120, 140), *range(20)]


@pytest.mark.parametrize(
    ("labels", "asked", "matching"),
    [
        (np.float32([0.1, 0.2, 1 / 3]), [0.1, 1 / 3], [0, 2]),
        (np.float32([0.1, 0.2, 0.3]), "0.2", [1]),
        (np.float16([0.1, 0.2, 0.5]), [0.1, 0.5001], [0]),
        (np.array([0.1, float(np.float32(0.1)), 0.3]), 0.1, [0]),
        (np.array([2**53, 2**53 + 1, 5]), [2**53 + 1, 0.5, 2**70], [1]),
        (np.array([1, 2, 3]), np.array(2.0), [1]),
        (np.array(["a", "b", "ab"]), b"ab", [2]),
    ],
)
def test_a_label_matches_in_its_own_type(tmp_path, labels, asked, matching):
    hits = trained(tmp_path, labels=np.tile(labels, 40)).search(ROWS[0], 120, label=asked)
    assert sorted(hits.ids[0]) == [row for row in range(120) if row % 3 in matching]


@pytest.mark.parametrize("preset", ["compact", "neighbors"])
def test_a_stored_query_gets_all_other_rows_that_pass(tmp_path, preset):
    run = trained(tmp_path, ids=IDS, labels=np.arange(120), preset=preset)
    hits = run.search(like=["n0", "n9"], k=3, only=IDS[:3])
    assert [sorted(ids) for ids in hits.ids.tolist()] == [["", "n1", "n2"], IDS[:3]]
    assert (hits.ids[0, 2], hits.labels[0, 2]) == ("", None)
    assert hits.distances[0, 2] > 1e9
    assert run.search(like=["n0", "n1"], k=3, only=IDS[:3]).ids.shape == (2, 2)


def test_generators_serve_even_when_the_run_must_follow_a_vacuum(tmp_path):
    trained(tmp_path, ids=IDS, labels=np.arange(120) % 2)
    remove(tmp_path / "run", ["n7"])
    run = open_run(tmp_path / "run")
    vacuum(tmp_path / "run")
    given = {"like": ["n0"], "only": IDS[:9], "exclude": ["n2"], "label": [0]}
    hits = run.search(**{name: iter(values) for name, values in given.items()})
    assert sorted(hits.ids[0]) == ["n4", "n6", "n8"]
    assert run.search(iter(ROWS[:2]), 1, rescore="exact").ids.tolist() == [["n0"], ["n1"]]


def test_a_caller_cannot_change_the_run_through_what_it_was_given(tmp_path):
    run, only = trained(tmp_path, ids=np.arange(120)[::-1]), np.array([3, 4])
    for array in (run.ids, run.codes):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    run.search(ROWS[0], only=only).ids[:] = 0
    only[:] = 5, 6
    assert sorted(run.search(ROWS[0], only=only).ids[0]) == [5, 6]
    assert run.ids.tolist() == list(range(120))[::-1]


def hits_of(run):
    return run.search(ROWS[:3], only=IDS[5:30], rescore="exact").ids.tolist()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_run_serves_after_pickling_and_after_a_fork_during_its_first_search(tmp_path):
    expected = hits_of(used := trained(tmp_path, ids=IDS))
    assert hits_of(pickle.loads(pickle.dumps(used))) == expected
    context = multiprocessing.get_context("fork")
    for _ in range(5):
        run = open_run(tmp_path / "run")
        with ThreadPoolExecutor() as pool:
            pool.submit(hits_of, run)
            child = context.Process(target=lambda run=run: exit(hits_of(run) != expected), daemon=True)
            child.start()
        child.join(60)
        assert child.exitcode == 0
