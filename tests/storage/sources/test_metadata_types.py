"""The one rule for the types of metadata, on sources as they are opened."""

import csv
import json
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hch_core import InputError
from hch_storage.sources.declared_types import declared_types
from hch_storage.sources.in_memory import path_or_data
from hch_storage.sources.metadata import conformed, with_metadata
from hch_storage.sources.opening import open_source
from hch_storage.tables.columns import read_all
from hch_storage.tables.table import Wanted

BIG = 2**60


def save(path, values, name="x", **parquet):
    path.parent.mkdir(parents=True, exist_ok=True)
    vectors = [[0.5, row + 0.25] for row in range(len(values))]
    if path.suffix == ".parquet":
        pq.write_table(pa.table({name: values, "embedding": vectors}), path, **parquet)
    elif path.suffix == ".jsonl":
        rows = ({name: value, "embedding": vector} for value, vector in zip(values, vectors, strict=True))
        path.write_text("".join(json.dumps(row, default=str) + "\n" for row in rows))
    else:
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([(name, "embedding"), *zip(values, vectors, strict=True)])
    return path


def opened(source, name="x", kind=None):
    wanted = Wanted(metadata=(name,), reads_metadata=True, types={name: kind} if kind else {})
    return open_source(path_or_data("source", source), wanted=wanted)


def listed(column):
    pairs = zip(read_all(column.values).tolist(), read_all(column.known), strict=True) if column else ()
    return repr([value if known else None for value, known in pairs])


def column_of(source, name="x", kind=None):
    return with_metadata(opened(source, name, kind), [name], {name: kind} if kind else {}).rows.metadata[name]


def shards(folder, suffix, *parts):
    for number, part in enumerate(parts):
        save(folder / f"{number}{suffix}", part)
    return folder


@pytest.mark.parametrize("form", [".csv", ".jsonl", ".parquet", "partitions", "frame"])
@pytest.mark.parametrize(
    "values",
    [
        [BIG + 1, None, -3],
        [2**64 - 1, 5],
        [19.99, None, 1e300],
        [True, None, False],
        [date(9999, 12, 31), None, date(2024, 2, 29)],
        [datetime(9999, 12, 31, 8, 30), None],
        ["007", None, "12"],
        ["+4930123456", "none"],
    ],
    ids=str,
)
def test_the_same_cells_give_the_same_column_in_every_format(tmp_path, form, values):
    array = pa.array(values, pa.uint64() if values[0] == 2**64 - 1 else None)
    if form == "partitions":
        source = tmp_path
        for number, value in enumerate(values):
            folder = f"n={number}/x={'__HIVE_DEFAULT_PARTITION__' if value is None else value}"
            save(tmp_path / folder / "0.parquet", [0], "other")
    elif form == "frame":
        source = pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(array), "v": [[0.5, 1.5]] * len(values)})
    else:
        source = save(tmp_path / f"rows{form}", array if form == ".parquet" else values)
    assert listed(column_of(source)) == repr(values)


@pytest.mark.parametrize("suffix", [".csv", ".jsonl"])
@pytest.mark.parametrize(
    ("cells", "values", "warning"),
    [
        ([9, "n/a", 100, r"\N"], [9, None, 100, None], None),
        (["2025-03-01T22:00-05:00", "NaT"], [datetime(2025, 3, 2, 3), None], None),
        ([3, "1 200"], [3, 1200], None),
        (["13/10/2024"], ["13/10/2024"], "kept as text"),
        ([BIG + 1, 2.0], [BIG + 1, 2], None),
        ([BIG + 1, 0.5], [str(BIG + 1), "0.5"], "kept as text"),
        ([10**30, 1], [str(10**30), "1"], "kept as text"),
        ([1.9, "1.10"], [1.9, 1.1], "--types x:text"),
        (["red", "NA", 5], ["red", None, "5"], "taken for nulls"),
    ],
)
def test_cells_of_text_keep_their_values_or_draw_a_warning(tmp_path, caplog, suffix, cells, values, warning):
    assert listed(column_of(save(tmp_path / f"rows{suffix}", cells))) == repr(values)
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("suffix", "parts", "values"),
    [
        (".parquet", [[BIG + 1], [np.nan]], [BIG + 1, None]),
        (".parquet", [[np.nan], ["sale"]], [None, "sale"]),
        (".parquet", [[BIG + 1], [2.0, np.nan]], [BIG + 1, 2, None]),
        (".parquet", [[BIG + 1], pa.array([7], pa.uint64())], [BIG + 1, 7]),
        (".parquet", [[1], [0.5]], [1.0, 0.5]),
        (".parquet", [np.float32([19.99]), [19.99]], [19.99, 19.99]),
        (".parquet", [[Decimal(BIG + 1)], [Decimal(f"{BIG + 2}.00")]], [BIG + 1, BIG + 2]),
        (
            ".parquet",
            [[date(2024, 1, 2)], [datetime(2024, 1, 2, 3)]],
            [datetime(2024, 1, 2, h) for h in (0, 3)],
        ),
        (".jsonl", [[9], ["n/a"], [], [3, "NA"]], [9, None, 3, None]),
        (".csv", [[12], [], ["007"]], ["12", "007"]),
    ],
)
def test_shards_join_in_a_type_that_changes_no_value(tmp_path, suffix, parts, values):
    assert listed(column_of(shards(tmp_path, suffix, *parts))) == repr(values)


@pytest.mark.parametrize(
    "parts",
    [([BIG + 1], [0.5]), ([-1], pa.array([2**63], pa.uint64())), ([1], ["a"]), ([True], [2])],
)
def test_shards_that_no_type_holds_are_refused_until_one_is_named(tmp_path, parts):
    with pytest.raises(InputError, match=r"\d.parquet.*: has .* in x, but .*\d.parquet.*--types x:text"):
        column_of(shards(tmp_path, ".parquet", *parts))
    assert listed(column_of(tmp_path, kind="text")) == repr([str(part[0]).lower() for part in parts])


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        (["1.10", "NA", ""], "text", ["1.10", "NA", None]),
        (["02", "11.0", "NA"], "int", [2, 11, None]),
        (["3", str(BIG + 1)], "float", [3.0, float(BIG)]),
        (["yes", "0", "T"], "bool", [True, False, True]),
        (["20240229", "2024/03/01"], "date", [date(2024, 2, 29), date(2024, 3, 1)]),
        (["2024-02-29"], "timestamp", [datetime(2024, 2, 29)]),
    ],
)
def test_a_named_type_settles_what_cannot_be_guessed(tmp_path, cells, kind, values):
    assert listed(column_of(save(tmp_path / "rows.csv", cells), kind=kind)) == repr(values)


@pytest.mark.parametrize(("cell", "kind"), [("1.5", "int"), ("2", "bool"), ("2024-02-29T08:00", "date")])
def test_a_value_that_is_not_of_the_named_type_is_refused(tmp_path, cell, kind):
    with pytest.raises(InputError, match=rf"rows.csv.*\[x\]: holds '{cell}.*no {kind}"):
        column_of(save(tmp_path / "rows.csv", [cell]), kind=kind)


def test_types_are_named_in_text_or_in_a_mapping():
    wanted = {"a:b": "text", "price": "float"}
    assert declared_types("a:b:text, price : Float") == declared_types({"a:b": str, "price": float}) == wanted
    with pytest.raises(InputError, match="'price:money'"):
        declared_types("price:money")


@pytest.mark.parametrize(
    ("stored", "added", "values"),
    [
        (np.int8([1]), [300], [300]),
        ([1], [1.5], [1.5]),
        ([BIG + 1], [2.0], [2]),
        (np.float32([1]), [19.99], np.float32([19.99]).tolist()),
        ([0.5], np.float32([19.99]), [19.99]),
        ([BIG + 1], [1.5], None),
        ([0.5], [BIG + 1], None),
        ([-1], pa.array([2**63], pa.uint64()), None),
        (np.float32([1]), [0.123456789], None),
        ([20095], ["01067"], None),
    ],
)
def test_added_values_follow_a_runs_only_if_none_of_either_changes(tmp_path, stored, added, values):
    before = {"x": column_of(save(tmp_path / "old.parquet", stored))}
    table = opened(save(tmp_path / "new.parquet", added)).rows
    if values:
        assert listed(conformed(table, before, {}).metadata["x"]) == repr(values)
    else:
        with pytest.raises(InputError, match=r"new.parquet.*\[x\]: holds .* but in the run"):
            conformed(table, before, {})


def test_sparks_timestamps_reach_beyond_2262(tmp_path):
    values = [datetime(9999, 12, 31), datetime(1500, 1, 1, 0, 0, 0, 1)]
    path = save(tmp_path / "rows.parquet", values, use_deprecated_int96_timestamps=True, store_schema=False)
    assert listed(column_of(path)) == repr(values)


def test_what_a_column_loses_is_told(tmp_path, caplog):
    levels = pd.Categorical(["low", "high"], ["low", "high"], ordered=True)
    column_of(pd.DataFrame({"x": levels, "v": [[0.5, 1.5]] * 2}))
    assert "[x]: its categories lose their order" in caplog.text
    column_of(shards(tmp_path, ".parquet", [datetime(2024, 1, 1)], [pd.Timestamp(0, tz="Asia/Tokyo")]))
    assert "0.parquet[embedding]: its times in x have no zone" in caplog.text


def test_metadata_is_found_where_people_keep_it(tmp_path):
    nested = [{"about": {"lang": "en"}}, None, {"about": {"lang": "de"}}]
    for suffix in (".parquet", ".jsonl"):
        path = save(tmp_path / f"nested{suffix}", nested)
        assert listed(column_of(path, "x.about.lang")) == repr(["en", None, "de"])

    late = save(tmp_path / "late.jsonl", [{}] * 1200 + [{"lang": "de"}])
    assert listed(column_of(late, "x.lang")) == repr([None] * 1200 + ["de"])

    store = {
        "embedding_dict": {"a": [0.5, 1], "b": [2, 1.5]},
        "metadata_dict": {"b": {"x": 7, "label": None}},
    }
    (tmp_path / "vector_store.json").write_text(json.dumps(store))
    assert listed(column_of(store)) == listed(column_of(tmp_path / "vector_store.json")) == "[None, 7]"

    night = save(tmp_path / "lake" / "x=2025-01-02" / "0.parquet", [0], "other")
    assert listed(column_of(night)) == listed(column_of(night.parent)) == repr([date(2025, 1, 2)])

    (folder := tmp_path / "pair").mkdir()
    np.save(folder / "vectors.npy", np.eye(2))
    (folder / "metadata.csv").write_text("id,x\na,en\nb,de\n")
    assert listed(column_of(folder)) == repr(["en", "de"])


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_column_of_metadata_is_not_taken_for_labels(tmp_path, suffix):
    source = opened(save(tmp_path / f"rows{suffix}", ["toys", None], "category"), "category")
    assert source.rows.labels is None
    assert listed(source.rows.metadata["category"]) == repr(["toys", None])
