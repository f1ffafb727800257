"""Conditions, against SQLite."""

import sqlite3
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hch_core import InputError
from hch_pipeline import train
from hch_storage import open_run
from hch_storage.search import stored_lists

ROWS = 300
VALUES = {
    "n": [-3, 0, 2, 7, 2**62 + 1],
    "price": [-0.5, 0.1, 2.0],
    "lang": ["en", "de", "it's", "007", "", "and", "été", "a_%", "a\\b\n"],
    "ok": [True, False],
    "day": [date(2024, 10, 19) + timedelta(days) for days in range(3)],
    "seen": [datetime(2024, 10, 20, hour) for hour in (0, 8)],
}
OTHERS = {"n": [2**62, 2.5, 1000, *range(10, 20)], "price": [2, 0], "lang": ["zz"]}  # that no row has


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    columns = {
        name: [[*some, None][i] for i in rng.integers(len(some) + 1, size=ROWS)]
        for name, some in VALUES.items()
    }
    return pa.table(columns | {"embedding": list(rng.standard_normal((ROWS, 8)))})


@pytest.fixture(scope="module", params=["neighbors", "compact"])
def run(table, request, tmp_path_factory):
    return train(table, tmp_path_factory.mktemp("run"), preset=request.param, bits=16, metadata=list(VALUES))


@pytest.fixture(scope="module")
def database(table):
    connection = sqlite3.connect(":memory:")
    connection.execute("PRAGMA case_sensitive_like = ON")
    connection.execute(f"CREATE TABLE t ({', '.join(VALUES)})")
    for row in table.select(list(VALUES)).to_pylist():
        connection.execute(f"INSERT INTO t VALUES ({', '.join(map(spelled, row.values()))})")
    yield connection
    connection.close()


def spelled(value):
    if isinstance(value, str | date):
        return "'" + str(value).replace("'", "''") + "'"
    return "null" if value is None else str(value)


@st.composite
def comparisons(draw):
    name = draw(st.sampled_from(list(VALUES)))
    values = st.sampled_from(VALUES[name] + OTHERS.get(name, [])).map(spelled)
    if name == "ok" and draw(st.booleans()):
        return draw(
            st.sampled_from(["ok", "`ok` is true", "ok is not true", "ok is false", "ok IS NOT false"])
        )
    if name == "lang" and draw(st.booleans()):
        pattern = draw(st.sampled_from(["%", "_e", "e%", "E%", "%t_", "", ".%", "a!_!%", "a\\b%", "%'%"]))
        return f"lang {draw(st.sampled_from(['like', 'not like']))} {spelled(pattern)} escape '!'"
    operator = draw(
        st.sampled_from(
            ["between", "not between", "=", "!=", "<", "<=", ">", ">=", "in", "not in", "is", "is not"]
        )
    )
    if operator.endswith("between"):
        return f"{name} {operator} {draw(values)} and {draw(values)}"
    if operator.endswith("in"):
        return f"{name} {operator} ({', '.join(draw(st.lists(values, max_size=14)))})"
    return f"{name} {operator} {'null' if operator.startswith('is') else draw(values)}"


CONDITIONS = st.recursive(
    comparisons(),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["{} and {}", "{} OR {}", "not {}", "({})", "not ({} or {})"]),
        inner,
        inner,
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(CONDITIONS)
def test_a_condition_keeps_the_rows_that_sql_keeps(run, database, condition):
    expected = [row for (row,) in database.execute(f"SELECT rowid - 1 FROM t WHERE {condition}")]
    assert sorted(run.search(np.zeros(8), ROWS, where=condition).ids[0].tolist()) == expected
    few = run.search(np.ones(8), 5, where=condition).ids[0].tolist()
    assert len(few) == min(5, len(expected))
    assert set(few) <= set(expected)


@pytest.mark.parametrize(
    ("bare", "quoted"),
    [
        ("day >= 2024-10-20 and lang in (en, de)", "day >= '2024-10-20' and lang in ('en', 'de')"),
        ("lang=007", "lang = '007'"),
        ("n = null", "n is null"),
        ("seen = 2024-10-20T10:00+02:00", "seen = '2024-10-20 08:00:00'"),
        ("day > 2024-10-19T12:00", "day >= '2024-10-20'"),
        ('"ok" == TRUE', "ok = true"),
        ("LANG ilike 'E%'", "lang = 'en'"),
        ("day = date '2024-10-20'", "day = '2024-10-20'"),
        (f"lang in {('en',)}", "lang = 'en'"),
        (f"lang in{['en', VALUES['lang'][2], VALUES['lang'][-1]]}", "lang in ('en', 'it''s', 'a\\b\n')"),
        (f"n not in {list(np.array([0, 2]))} and ok in { {np.True_} }", "n not in (0, 2) and ok"),
        (f"n = {2**62 + 1}.0", f"n = {2**62 + 1}"),
    ],
)
def test_a_value_is_read_in_its_columns_type(run, database, bare, quoted):
    expected = [row for (row,) in database.execute(f"SELECT rowid - 1 FROM t WHERE {quoted}")]
    assert sorted(run.search(np.zeros(8), ROWS, where=bare).ids[0].tolist()) == expected != []


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("colour = red", r"no column 'colour'.*n \(numbers\), price.*day \(dates\)"),
        ("day > soon", r"'soon' is no value of day.*lang \(text\)"),
        ("day = 2024-13-45", "no value of day"),
        ("n = true", "no value of n"),
        ("ok = 2", "no value of ok"),
        ("n > null", "other than null"),
        ("", "expected a column's name, and found the end"),
        ("n = 1 lang = en", "expected `and`, `or` or the end"),
        ("lang = 'en", "expected a value"),
        ("n in (1, 2", r"expected `\)`"),
        ("__import__('os').getcwd()", "expected one of"),
        ("(" * 5000 + "n = 1" + ")" * 5000, "nested more than"),
        ("not " * 4000 + "n = 1", "nested more than"),
        (" or ".join(["n = 1"] * 100_000), "characters"),
        (7, "as text"),
        (f"lang = {None}", "a bare None"),
        (f"lang in {['en', None]}", "a bare None"),
        ("lang != day", "a bare day may mean that column"),
        ("lang = `day`", "expected a value"),
        ("lang = \u201cen\u201d", "curly quotes"),
        ("lang", "needs a comparison"),
        ("lang is true", "needs a comparison"),
        ("n like '1%'", "needs text"),
        (r"lang like 'a\_'", "may be an escape"),
        (r"lang in ('a\\b',)", "two backslashes"),
    ],
    ids=range(25),
)
def test_a_bad_condition_is_refused_with_its_cause(run, condition, message):
    with pytest.raises(InputError, match=message):
        run.search(np.zeros(8), where=condition)


@pytest.mark.parametrize(
    ("texts", "condition", "met"),
    [
        (["9", "100"], "x < 50", None),
        (["02", "11"], "x >= 9", None),
        (["1.9", "1.10"], "x between '1.2' and '1.11'", None),
        (["13/10/2024", "02/11/2024"], "x > '20/10/2024'", None),
        (["2025-03-01T22:00-05:00", "2025-03-02T01:00+00:00"], "x > '2025-03-02T02:00+00:00'", None),
        (["02", "11"], "x >= 09", "11"),
        (["2024-10-13 08:00", "2024-11-02 09:30"], "x >= 2024-10-20", "2024-11-02 09:30"),
        (["a\0b", "a\0c", "a\0", "a"], "x = 'a\0'", "a\0"),
        (["a\0b", "a\0c"], "x > 'a\0b'", "a\0c"),
    ],
)
def test_text_is_ordered_only_where_the_alphabet_is_what_was_meant(tmp_path, texts, condition, met):
    table = pa.table({"x": (texts * 12)[:12], "v": list(np.random.default_rng(0).random((12, 4)))})
    run = train(table, tmp_path, preset="neighbors", bits=8, landmarks=2, metadata=["x"])
    if met:
        assert set(run.search(np.ones(4), 12, where=condition).metadata["x"][0].tolist()) == {met}
    else:
        with pytest.raises(InputError, match=r"x holds text such as.*--types x:"):
            run.search(np.ones(4), where=condition)


def test_k_rows_come_back_though_the_lists_sizes_are_estimates(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    far = rng.random(3000) < 0.5
    vectors = rng.standard_normal((3000, 8)) + 12 * far[:, None]
    train(pa.table({"v": list(vectors), "far": far}), tmp_path, preset="compact", bits=16, metadata=["far"])
    monkeypatch.setattr(stored_lists, "_SAMPLED_ROWS", 20)
    for k in (10, far.sum(), 3000):
        hits = open_run(tmp_path).search(vectors[~far][:3], k, where="far = true", nprobe=1)
        assert [len(set(ids)) for ids in hits.ids.tolist()] == [min(k, far.sum())] * 3
        assert far[hits.ids].all()
