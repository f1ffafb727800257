"""Adding, replacing, removing and vacuuming, against a plain dict and brute force."""

import pickle
import shutil
from itertools import count

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.spatial.distance import cdist

from hch_core import InputError
from hch_core.numerics.threads import on_threads
from hch_pipeline import add, remove, search, train, vacuum
from hch_pipeline.operations.score import score_run
from hch_storage import open_run
from hch_storage.folder.finding import open_reader
from hch_storage.folder.verifying import verify
from hch_storage.objects.location import Location
from hch_storage.sources.read_options import ReadOptions
from tests.kills import killed_at
from tests.pipeline.operations.conftest import COLUMNS, random_rows, saved
from tests.processes import hch
from tests.released.conftest import RELEASED
from tests.run_files import all_files, training_of


def by_codes(model, queries, vectors):
    codes = model.encode(vectors)
    if model.ranked_by == "hamming":
        return np.bitwise_count(model.encode(queries)[:, None] ^ codes).sum(axis=2)
    return cdist(queries, model.decode(codes))


def assert_holds(folder, rows, rng):
    run, ids = open_run(folder), np.array(list(rows))
    vectors, labels = (np.array(column) for column in zip(*rows.values(), strict=True))
    assert (len(run), run.ids.tolist()) == (len(rows), list(rows))
    np.testing.assert_array_equal(run.codes, run.model.encode(vectors))
    queries, metric = rng.standard_normal((4, COLUMNS), np.float32), run.settings["metric"]
    only, exclude = (rng.choice(ids, size) for size in (rng.integers(1, 60), 150))
    for given, passing in (
        ({}, np.ones(len(ids), bool)),
        ({"only": only}, np.isin(ids, only)),
        (
            {"exclude": exclude.tolist(), "label": ["a", "c"]},
            ~np.isin(ids, exclude) & np.isin(labels, ["a", "c"]),
        ),
    ):
        for rescore, every in (
            (None, by_codes(run.model, queries, vectors)),
            ("exact", cdist(queries, vectors, metric)),
        ):
            hits, order = (
                run.search(queries, 7, rescore=rescore, **given),
                every[:, passing].argsort(kind="stable")[:, :7],
            )
            assert hits.ids.tolist() == ids[passing][order].tolist()
            assert hits.labels.tolist() == labels[passing][order].tolist()
            np.testing.assert_allclose(hits.distances, np.sort(every[:, passing])[:, :7], rtol=1e-4)
    own = rng.integers(len(ids))
    others = cdist(vectors[[own]], vectors, metric).argsort()[:, 1:6]
    assert run.search(like=ids[own].item(), k=5, rescore="exact").ids.tolist() == ids[others].tolist()


@pytest.mark.parametrize(
    ("preset", "kind", "seed"),
    [("compact", str, 0), ("compact", int, 1), ("neighbors", int, 2), ("paper", str, 3)],
)
@pytest.mark.slow
def test_any_sequence_of_changes_gives_what_a_dict_holds(copied, tmp_path, preset, kind, seed):
    (folder, rows), rng, numbers = copied(preset, kind), np.random.default_rng(seed), count(10_000)
    for step in rng.permutation(["add", "replace", "remove", "vacuum"] * 3):
        old = rng.choice(list(rows), rng.integers(1, 90), replace=False).tolist()
        new = [
            kind(next(numbers)) if kind is int else f"n{next(numbers)}" for _ in range(rng.integers(1, 60))
        ]
        if step in ("add", "replace"):
            more, replaced = random_rows(rng, new + old * (step == "replace")), len(old) * (step == "replace")
            rows = {name: row for name, row in rows.items() if name not in more} | more
            assert add(folder, saved(tmp_path / "more.parquet", more), replace=step == "replace") == (
                len(more),
                replaced,
                len(rows),
            )
        elif step == "remove":
            rows = {name: row for name, row in rows.items() if name not in old}
            assert remove(folder, old + new + old[:1]) == (len(old), len(new), len(rows))
        else:
            assert vacuum(folder).rows == len(zarr.open_array(folder / "codes.zarr")[:]) == len(rows)
        assert_holds(folder, rows, rng)
    verify(open_reader(Location.of(folder)), on_threads(1))


def scores(folder):
    return score_run(open_reader(Location.of(folder)), None, None, ReadOptions(), None, True)


@pytest.mark.slow
def test_removed_rows_reach_no_score_or_training_and_a_vacuum_erases_their_bytes(copied, tmp_path):
    folder, rows = copied("neighbors")
    gone = {name: rows.pop(name) for name in list(rows)[::3]}
    remove(folder, list(gone))
    before, early = scores(folder), open_run(folder)
    again = train(folder, tmp_path / "again", preset="neighbors")
    fresh = train(saved(tmp_path / "kept.parquet", rows), tmp_path / "fresh", preset="neighbors")
    np.testing.assert_array_equal(again.codes, fresh.codes)
    assert again.ids.tolist() == list(rows)

    def stored(vector):
        return any(vector.tobytes() in path.read_bytes() for path in folder.rglob("*") if path.is_file())

    assert stored(gone["n3"][0])
    assert vacuum(folder) == (len(gone), len(rows))
    assert not any(stored(vector) for vector, _ in gone.values())
    assert scores(folder) == before
    assert before["rows"] == len(rows)
    assert early.search(rows["n1"][0], 1, rescore="exact").ids == "n1"  # an open run follows a vacuum
    names = {
        "codes.zarr",
        "edits",
        "fragments",
        "model.npz",
        "run.json",
        "sources",
        "versions",
        training_of(folder).name,
    }
    assert {path.name for path in folder.iterdir()} == names


def test_an_open_run_that_a_vacuum_leaves_behind_says_so(copied):
    folder, _ = copied("neighbors")
    run = open_run(folder)
    assert len(run.codes) == 400
    remove(folder, ["n0"])
    vacuum(folder)
    with pytest.raises(InputError, match="Open it again"):
        _ = run.ids


@pytest.mark.parametrize("preset", ["neighbors", "compact"])
def test_removing_every_row_leaves_a_run_that_finds_nothing_and_takes_more(copied, tmp_path, preset):
    folder, rows = copied(preset)
    remove(folder, list(rows))
    for _ in range(2):
        run = open_run(folder)
        assert run.search(np.ones((3, COLUMNS)), rescore="exact", label="a").ids.shape == (3, 0)
        assert search(folder, self=True, out=tmp_path / "hits.npz") == (0, 0)
        with pytest.raises(InputError, match="holds 0 row"):
            scores(folder)
        vacuum(folder)
    verify(open_reader(Location.of(folder)), on_threads(1))
    add(folder, saved(tmp_path / "more.parquet", rows))
    assert_holds(folder, rows, np.random.default_rng(0))


def test_row_numbers_stay_ids_through_a_vacuum_and_are_never_used_again(tmp_path):
    rows, folder = np.random.default_rng(0).standard_normal((30, 5)), tmp_path / "run"
    np.save(source := tmp_path / "rows.npy", rows)
    train(source, folder, preset="neighbors", bits=8)
    remove(folder, [0, 29])
    vacuum(folder)
    add(folder, source)
    np.savez(tmp_path / "new.npz", vectors=-rows[:2], ids=[5, 31])
    assert add(folder, tmp_path / "new.npz", replace=True).replaced == 2
    vacuum(folder)
    assert open_run(folder).ids.tolist() == [*(n for n in range(1, 60) if n not in (5, 29, 31)), 5, 31]
    np.savez(tmp_path / "far.npz", vectors=rows[:2], ids=[5, 900])
    for name, message in (
        ("far.npz", "has the id 900, but the run's ids are its row numbers"),
        ("rows.npy", "has no ids"),
    ):
        with pytest.raises(InputError, match=message):
            add(folder, tmp_path / name, replace=True)
    assert len(list(folder.glob("fragments/*"))) == 2  # the rows, and their description


def test_rows_without_labels_stay_so_through_a_vacuum(copied, tmp_path):
    folder, _ = copied("neighbors")
    np.savez(tmp_path / "bare.npz", vectors=np.full((1, COLUMNS), 9.0), ids=["bare"])
    add(folder, tmp_path / "bare.npz")
    remove(folder, ["n1"])
    for _ in range(2):
        run = open_run(folder)
        labels = pickle.loads(pickle.dumps(run.search(np.full(COLUMNS, 9.0), 2, rescore="exact"))).labels
        assert labels[0, 0] is None and labels[0, 1] in "abcd"
        assert run.search(np.ones(COLUMNS), label="").ids.size == 0
        search(folder, tmp_path / "bare.npz", k=2, rescore="exact", out=tmp_path / "hits.parquet")
        assert pd.read_parquet(tmp_path / "hits.parquet")["label"].isna().tolist() == [True, False]
        vacuum(folder)


@pytest.mark.parametrize("change", ["remove", "replace", "vacuum"])
@pytest.mark.slow
def test_a_change_that_is_cut_off_at_any_step_shows_the_rows_before_or_after(tmp_path, change):
    """On a run that began in format 1."""
    table, start = (
        pd.read_csv(RELEASED / "rows.csv"),
        shutil.copytree(RELEASED / "v1/added", tmp_path / "start"),
    )
    table[5:9].to_csv(some := tmp_path / "some.csv", index=False)
    remove(start, ["row0"])
    act = {
        "remove": lambda run: remove(run, some),
        "replace": lambda run: add(run, some, replace=True),
        "vacuum": vacuum,
    }[change]
    before = [f"row{n}" for n in range(1, 50)]
    after = before if change == "vacuum" else before[:4] + before[8:] + before[4:8] * (change == "replace")
    for step in count():
        folder = shutil.copytree(start, tmp_path / str(step))
        with killed_at(step) as kill:
            act(folder)
        run = open_run(folder)
        assert run.ids.tolist() in (before, after)
        vectors = table.set_index("id").filter(like="f").loc[run.ids.tolist()].to_numpy()
        assert run.search(vectors, 1, rescore="exact").ids[:, 0].tolist() == run.ids.tolist()
        act(folder)
        assert open_run(folder).ids.tolist() == after
        assert not (folder / ".unsettled").exists()
        if not kill.struck:
            break
    assert step > 2


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("ids.txt", b"n1\n\nn2\r\nn3"),
        ("ids", "n1\nn2\nn3\n".encode("utf-16")),
        ("ids.csv", b'\xef\xbb\xbfid\n"n1"\nn2\nn3\n'),
        ("ids.csv", b"reason,id\nold,n1\nold,n2\nspam,n3\n"),
        ("ids.csv", b",id\n0,n1\n1,n2\n2,n3\n"),
        ("ids.csv", b"why;ID\nold;n1\nold;n2\nold;n3\n"),
        ("ids.jsonl", b'{"id": "n1"}\n{"id": "n2"}\n{"id": "n3"}\n'),
        ("ids.json", b'["n1", "n2", "n3"]'),
        ("ids.npy", None),
        ("ids.parquet", None),
    ],
)
def test_ids_come_one_to_a_line_or_in_any_format(copied, tmp_path, name, content):
    (folder, _), path, ids = copied("neighbors"), tmp_path / name, ["n1", "n2", "n3"]
    if content:
        path.write_bytes(content)
    else:
        np.save(path, ids) if name == "ids.npy" else pd.DataFrame({"id": ids}).to_parquet(path)
    assert remove(folder, path) == (3, 0, 397)


def test_ids_of_the_wrong_type_are_named_and_an_empty_list_changes_nothing(copied, tmp_path):
    folder, _ = copied("neighbors", int)
    (tmp_path / "words.txt").write_text("7\nseven\n")
    before = all_files(folder)
    for name, content in {"empty.txt": "", "empty.csv": "id,why\n", "empty.json": "[]"}.items():
        (tmp_path / name).write_text(content)
        assert remove(folder, tmp_path / name) == (0, 0, 400)
    np.save(tmp_path / "mask.npy", np.arange(400) > 390)
    pd.Series([35, 42]).to_csv(tmp_path / "series.csv", index=False)
    for name, message in (("mask.npy", "looks like a mask"), ("series.csv", "the header that pandas writes")):
        with pytest.raises(InputError, match=message):
            remove(folder, tmp_path / name)
    with pytest.raises(InputError, match=r"words\.txt: holds 'seven', but the run's ids are whole numbers"):
        remove(folder, tmp_path / "words.txt")
    with pytest.raises(InputError, match=r"holds '7\.5', which is no id"):
        remove(folder, [7.5])
    assert all_files(folder) == before
    assert remove(folder, ["7", 14.0, np.uint8(21), "28.0"]).removed == 4
    assert remove(folder, tmp_path / "series.csv", header="yes") == (2, 0, 394)


@pytest.mark.slow
def test_the_commands_change_and_search_a_run_on_s3(trained, bucket, tmp_path):
    (path, rows), run = trained("compact"), f"{bucket.url}/run"
    bucket.files.put(path, run, recursive=True)
    (tmp_path / "ids.txt").write_text("n0\nn1\nnobody\n")
    assert (
        "1 of the ids were unknown"
        in hch("remove", run, "--ids", tmp_path / "ids.txt", env=bucket.env).stdout
    )
    more = saved(tmp_path / "more.parquet", {"n2": (rows["n5"][0] + np.float32(0.01), "z")})
    assert "replaced 1" in hch("add", run, more, "--replace", env=bucket.env).stdout
    assert "Erased 3" in hch("vacuum", run, env=bucket.env).stdout
    printed = hch(
        "search", run, "--like", "n5", "--like", "n6", "--label", "z", "--rescore", "exact", env=bucket.env
    ).stdout
    lines = [line.split() for line in printed.splitlines()]
    assert [(line[0], line[2], line[4]) for line in lines] == [
        ("query", "id", "label"),
        ("n5", "n2", "z"),
        ("n6", "n2", "z"),
    ]
    twice = "--exclude", tmp_path / "ids.txt", "--exclude", more
    assert "given 2 times" in hch("search", run, "--self", *twice, env=bucket.env, status=2).stderr
    assert not bucket.files.find(f"{run}/deletions")
