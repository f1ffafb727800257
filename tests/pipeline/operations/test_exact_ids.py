"""An id names its own row and no other, by whatever way it is given back."""

import csv
import json
import shutil
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from hch_core import InputError
from hch_core.arrays import TEXT
from hch_pipeline import add, remove, search, train
from hch_pipeline.inputs.id_lists import listed_ids
from hch_pipeline.progress import log
from hch_storage import open_run
from hch_storage.search.ids import as_ids
from hch_storage.sources.opening import open_ids, open_source
from hch_storage.sources.read_options import AUTOMATIC
from hch_storage.tables.columns import read_all

ROWS = np.random.default_rng(0).normal(size=(40, 6)).round(3)
INT64 = np.dtype(np.int64)
TEXTS = st.text(st.characters(codec="utf-8"), min_size=1, max_size=4) | st.text(
    " \t\r\n,;|'\"=-#[].01a", min_size=1, max_size=4
)
INTEGERS = st.integers(-(2**63), 2**64 - 1) | st.sampled_from([-(2**63), 2**63 - 1, 2**63, 2**64 - 1])
AWKWARD = ["a", "a ", " a", "a;b", "a,b", '"a"', "=a", "'=a", "-7", "'-7", "7", "07", "7.0", "a\rb", "a\nb"]


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    ids = [f"base-{row}" for row in range(20)]
    return train(ROWS[20:], tmp_path_factory.mktemp("base") / "run", ids=ids, preset="compact", bits=16).path


@pytest.fixture
def holding(base, tmp_path, monkeypatch):
    """Makes `run` a run that has these ids, for the first of the rows."""
    monkeypatch.chdir(tmp_path)

    def make(ids):
        shutil.rmtree("run", ignore_errors=True)
        shutil.copytree(base, "run")
        add("run", ROWS[: len(ids)], ids=np.array(ids, TEXT))

    return make


@pytest.fixture
def warnings(monkeypatch):
    said = []
    monkeypatch.setattr(log, "warning", said.append)
    return said


def added_ids():
    return open_run("run").ids.tolist()[20:]


def write_csv(path, rows):
    with Path.open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return path


@settings(max_examples=10, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(ids=st.lists(TEXTS | INTEGERS, min_size=2, max_size=8, unique_by=str))
@example(ids=AWKWARD)
@example(ids=AWKWARD[1:])
def test_any_id_names_its_row_and_no_other(holding, ids):
    texts = list(map(str, ids))
    holding(texts)
    chosen, others, count = texts[::2], texts[1::2], len(texts[::2])
    run = open_run("run")
    assert sorted(run.search(ROWS[0], k=40, only=iter(ids[::2])).ids[0].tolist()) == sorted(chosen)
    assert set(texts) - set(run.search(ROWS[0], k=40, exclude=ids[::2]).ids[0].tolist()) == set(chosen)
    assert run.search(like=ids[0], k=1, only=ids[:2]).ids.tolist() == [[texts[1]]]

    rows = [[text, *-row] for text, row in zip(chosen, ROWS, strict=False)]
    write_csv("new.csv", [["id", *(f"f{column}" for column in range(6))], *rows])
    assert add("run", "new.csv", replace=True).replaced == count
    assert added_ids() == others + chosen

    np.save("queries.npy", -ROWS[:count])
    for hits in ("hits.jsonl", "hits.parquet", "hits.csv"):
        search("run", "queries.npy", out=hits, k=1, rescore="exact")
        assert listed_ids("ids", hits, TEXT, AUTOMATIC).tolist() == chosen
    assert listed_ids("ids", write_csv("ids.csv", [["id"], *zip(chosen)]), TEXT, AUTOMATIC).tolist() == chosen
    assert remove("run", "hits.csv") == (count, 0, 20 + len(others))
    assert added_ids() == others


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet", "npz"])
def test_hits_serve_as_a_filter_even_if_they_look_like_a_mask(holding, suffix):
    holding(["0", "1", "2"])
    np.save("queries.npy", ROWS[[0, 1, 0]])
    search("run", "queries.npy", out=f"hits.{suffix}", k=1, rescore="exact")
    search("run", like=["2"], out="found.csv", only=f"hits.{suffix}")
    assert sorted(pd.read_csv("found.csv")["id"]) == [0, 1]


def test_an_id_copied_from_hits_with_its_apostrophe_names_its_row(holding):
    holding(["=a", "+b", "@c", "'@c"])
    run = open_run("run")
    assert run.search(like="'=a", only=["'+b"]).ids.tolist() == [["+b"]]
    assert add("run", -ROWS[:1], ids=["'=a"], replace=True).replaced == 1
    assert [remove("run", ["'+b", "'@c"]).removed for _ in range(2)] == [2, 0]
    assert added_ids() == ["@c", "=a"]


def test_the_last_of_two_rows_with_one_id_replaces(holding, warnings):
    holding(["a", "b"])
    remove("run", ["base-3"])
    assert add("run", ROWS[10:14], ids=["a", "c", "a", "c"], replace=True) == (2, 1, 22)
    assert "2 row(s) are left out" in warnings[-1]
    hits = open_run("run").search(ROWS[[1, 12, 13]], k=1, rescore="exact")
    assert hits.ids[:, 0].tolist() == ["b", "a", "c"]
    np.testing.assert_allclose(hits.distances, 0, atol=1e-5)


def test_a_uuid_is_its_usual_text():
    text = "12345678-9abc-def0-9234-56789abcde00"
    one = uuid.UUID(text)
    for spelling in (one, [one], {one}, one.bytes, np.array([one.bytes]), pd.Series([one])):
        assert as_ids("ids", spelling, TEXT).tolist() == [text]
    assert as_ids("ids", np.array([b"sixteen letters!", b"few"]), TEXT).tolist() == [
        "sixteen letters!",
        "few",
    ]


def test_a_number_beyond_the_runs_type_is_unknown_and_never_wraps(tmp_path):
    ids = [-(2**63), -1, 2**63 - 1, *range(17)]
    run = train(ROWS[:20], tmp_path / "run", ids=ids, preset="compact", bits=16)
    large = np.array([2**63, 2**64 - 1, 5], np.uint64)
    assert run.search(ROWS[0], only=large).ids.tolist() == [[5]]
    assert remove(run.path, large) == (1, 2, 19)
    assert remove(run.path, map(str, ids[:3])) == (3, 0, 16)


@pytest.mark.parametrize("inexact", [["007"], [2.0**53], np.array([2**24], np.float32), [True]])
def test_what_only_resembles_a_number_is_refused(inexact):
    with pytest.raises(InputError, match="ids: holds"):
        as_ids("ids", inexact, INT64)


@pytest.mark.parametrize(
    ("name", "text", "ids"),
    [
        ("a.txt", 'a \n b\n"c" d\ne;f\ng\th\n#i\n', ["a ", " b", '"c" d', "e;f", "g\th", "#i"]),
        ("a.txt", "id|a\nid|b\n", ["id|a", "id|b"]),
        ("a.txt", "48.85,2.35\n51.51,0.13\n", ["48.85,2.35", "51.51,0.13"]),
        ("a.txt", "id7\n8\n", ["id7", "8"]),
        ("a.csv", "id\na;1\nb;2\n", ["a;1", "b;2"]),
        ("a.csv", "a;red\nb;blue\n", ["a;red", "b;blue"]),
        ("a.csv", 'id\nDoe, J.\n"Roe, R."\n', ["Doe, J.", "Roe, R."]),
        ("a.csv", "why;id\nold, broken;a,b\n", ["a,b"]),
        ("a.csv", 'why, id\nold, a\nold, " b"\n', ["a", " b"]),
        ("a.csv", "why,doc_id\nold,a \nold, b\n", ["a ", " b"]),
        ("a.csv", "doc_id,why\na;1,old\nb;2,old\n", ["a;1", "b;2"]),
        ("a.csv", "Gone\n\nid\na\n", ["a"]),
        ("a.csv", "sep=;\n# by hand\nid;why\na;old\n", ["a"]),
        ("a.csv", "```csv\nid\na\n```\n", ["a"]),
        ("a.csv", "doc_id\n7\n8\n", ["7", "8"]),
        ("a.tsv", 'id\twhy\n"a\tb"\told\n', ["a\tb"]),
        ("a.json", '// gone\n[" a", "[1]", "NA"]', [" a", "[1]", "NA"]),
    ],
)
def test_a_file_gives_the_same_ids_as_a_list_and_beside_vectors(tmp_path, name, text, ids):
    (path := tmp_path / name).write_text(text)
    assert listed_ids("ids", path, TEXT, AUTOMATIC).tolist() == ids
    assert list(map(str, read_all(open_ids(path, AUTOMATIC, len(ids))).tolist())) == ids


@pytest.mark.parametrize(
    ("text", "message"), [("id,why\nDoe, J.,old\n", "Put quotes"), ('id\n"a\nb\n', "Check its quotes")]
)
def test_a_list_whose_cells_are_unclear_is_refused(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        listed_ids("ids", path, TEXT, AUTOMATIC)


def test_spaces_around_a_listed_id_draw_a_warning(holding, warnings, tmp_path):
    holding(["a"])
    (tmp_path / "ids.txt").write_text("a \n")
    assert remove("run", "ids.txt") == (0, 1, 21)
    assert "end with a space, such as 'a '" in warnings[0]


@pytest.mark.parametrize(
    "ids",
    [
        AWKWARD,
        ["#a", "#b"],
        ["[1]", "NA"],
        [" "],
        ["\ufeffa", "a"],
        ["1", "1.0"],
        [-(2**63), 2**63 - 1],
        ["-1", str(2**64 - 1)],
    ],
    ids=lambda ids: str(ids[0]),
)
def test_ids_in_a_text_source_come_back_as_they_were_written(tmp_path, ids):
    rows = [{"u": 0.5, "v": 1.5, "id": each} for each in ids]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    write_csv(tmp_path / "last.csv", [rows[0], *(row.values() for row in rows)])
    write_csv(tmp_path / "first.csv", [["id", "u", "v"], *([each, 0.5, 1.5] for each in ids)])
    for name in ("a.jsonl", "last.csv", "first.csv"):
        assert read_all(open_source(tmp_path / name).rows.ids).tolist() == ids


def test_spaces_that_lay_out_a_table_are_no_part_of_its_ids(tmp_path):
    (tmp_path / "a.csv").write_text('id   , u  , v\na    , 0.5, 1.5\n"b " , 2.5, 3.5\n')
    assert read_all(open_source(tmp_path / "a.csv").rows.ids).tolist() == ["a", "b "]


@pytest.mark.parametrize("stored_as", [str.lower, str.upper])
def test_a_uuid_names_its_row_in_either_letter_case(tmp_path, stored_as):
    ids = [stored_as(str(uuid.UUID(int=0xABCDEF << 64 | number))) for number in range(30)]
    rows, others = np.random.default_rng(0).normal(size=(30, 4)), [each.swapcase() for each in ids]
    run = train(rows, tmp_path, ids=ids, preset="neighbors", bits=8, landmarks=2)
    assert run.search(rows[0], only=others[5:6]).ids.tolist() == [ids[5:6]]
    assert add(tmp_path, rows[:1], ids=others[:1], replace=True).replaced == 1
    assert remove(tmp_path, others[:3]).removed == 3
