"""What a program holds is read to the last digit, whatever lies beside it."""

import uuid
from decimal import Decimal
from types import SimpleNamespace

import datasets
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hch_core.errors import InputError
from hch_storage.sources.in_memory import path_or_data
from hch_storage.sources.opening import open_ids, open_source
from hch_storage.sources.read_options import AUTOMATIC
from hch_storage.tables.columns import read_all

ROWS = np.random.default_rng(0).normal(size=(6, 5)).astype(ml_dtypes.bfloat16).astype(np.float32)
IDS = ["007", " a", "b;c", "NA", "1", "é"]
TABLE = pa.table({"id": IDS, "e": list(ROWS)})
UUIDS = [uuid.UUID(int=number << 64) for number in range(6)]  # they decode as UTF-8, and end in zeros
BYTES = [each.bytes for each in UUIDS]
WIDE = [-7, 0, 2**53 + 1, 2**63 - 1, 2**63, 2**64 - 1]


class Stream:
    """The PyCapsule interface and nothing else, good for one reading."""

    def __init__(self, table):
        self.__arrow_c_stream__ = table.to_reader(2).__arrow_c_stream__


def rows_of(value):
    return open_source(path_or_data("source", value)).rows


def ids_of(value):
    return read_all(open_ids(path_or_data("ids", value), AUTOMATIC, None)).tolist()


STORE = {"embedding_dict": dict(zip(IDS, ROWS.tolist(), strict=True)), "metadata_dict": {}}
TABLES = {
    "stream": lambda: Stream(TABLE),
    "array": lambda: SimpleNamespace(__arrow_c_array__=TABLE.to_batches()[0].__arrow_c_array__),
    "polars": lambda: pl.DataFrame({"id": IDS, "e": ROWS}),
    "lazy": lambda: pl.LazyFrame({"id": pl.Series(IDS, dtype=pl.Enum(IDS)), "e": ROWS}),
    "categories": lambda: pl.DataFrame({"id": pl.Series(IDS, dtype=pl.Categorical), "e": ROWS}),
    "views": lambda: pa.table(
        {"id": pa.array(IDS, pa.string_view()), "e": pa.array(ROWS.tolist(), pa.list_view(pa.float32()))}
    ),
    "selected": lambda: datasets.Dataset(TABLE.take([5, 4, 3, 2, 1, 0, 0])).select([5, 4, 3, 2, 1, 0]),
    "formatted": lambda: datasets.Dataset(TABLE).with_format("numpy"),
    "iterable": lambda: datasets.Dataset(TABLE).to_iterable_dataset(),
    "bfloat16": lambda: pd.DataFrame({"e": list(ROWS.astype(ml_dtypes.bfloat16))}, pd.Index(IDS, name="sku")),
    "store": lambda: SimpleNamespace(data=SimpleNamespace(**STORE)),
    "store's dict": lambda: STORE,
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_gives_its_vectors_and_ids(kind, assert_holds):
    table = rows_of(TABLES[kind]())
    assert_holds(table.vectors, ROWS)
    assert_holds(table.ids, IDS)


@pytest.mark.parametrize(
    "value",
    [
        ROWS.astype(ml_dtypes.bfloat16),
        list(ROWS.astype(ml_dtypes.bfloat16)),
        pd.Series(list(ROWS.astype(ml_dtypes.bfloat16))),
        pl.Series(ROWS),
        TABLE["e"],
        pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS),
        datasets.Dataset(TABLE)["e"],
    ],
)
def test_a_column_or_array_gives_its_vectors(value, assert_holds):
    assert_holds(rows_of(value).vectors, ROWS)


def beside(column, name="note"):
    if isinstance(column, pa.Array):
        return TABLE.append_column(name, column)
    if isinstance(column, pl.Series):
        return pl.from_arrow(TABLE).with_columns(column.alias(name))
    return TABLE.to_pandas().assign(**{name: column})


@pytest.mark.parametrize(
    "frame",
    [
        beside([1, "a"] * 3),
        beside([1, 2, 3, 4, 5, "a"]),
        beside([object()] * 6),
        beside([{}] * 6),
        beside([{"a": 1}, {"a": "b"}] * 3),
        beside([["a", 1]] * 6),
        beside([1j] * 6),
        beside(["\ud800", 1] * 3),
        beside(pd.arrays.SparseArray([0] * 6)),
        beside(pa.array([2**60] * 6, pa.timestamp("ms"))),
        beside(pa.array([(1, 2, 3)] * 6, pa.month_day_nano_interval())),
        beside(pl.Series([object()] * 6, dtype=pl.Object)),
        beside(pl.Series([2**100] * 6, dtype=pl.Int128)),
        beside(pl.Series([None] * 6)),
        beside(pl.Series([["a"]] * 6, dtype=pl.List(pl.Categorical))),
        beside(pa.array(IDS)).append_column("note", pa.array(range(6))),
        pd.concat([beside(IDS), beside(IDS)["note"]], axis=1),
    ],
)
def test_an_unused_column_may_hold_anything(frame, assert_holds):
    table = rows_of(frame)
    assert_holds(table.vectors, ROWS)
    assert_holds(table.ids, IDS)


@pytest.mark.parametrize(
    ("frame", "column"),
    [
        (beside([1, "a"] * 3, "id"), "id"),
        (beside([1, "a"] * 3, "label"), "label"),
        (beside([*ROWS[:5].tolist(), "failed"], "e").assign(price=0.5), "e"),
        (pd.DataFrame(ROWS, columns=list("abcde")).assign(c=[0.1, 0.2, 0.3, 0.4, 0.5, "x"]), "c"),
        (TABLE.append_column("id", TABLE["id"]), "id"),
    ],
)
def test_a_column_that_is_needed_is_refused_for_what_it_holds(frame, column):
    with pytest.raises(InputError, match=f"the column {column} "):
        rows_of(frame)


@pytest.mark.parametrize(
    "ids",
    [
        UUIDS,
        BYTES,
        np.array(BYTES, "S16"),
        np.array(BYTES, "V16"),
        pd.Series(UUIDS),
        pa.array(BYTES, pa.uuid()),
        pl.Series(BYTES),
        pl.Series(UUIDS, dtype=pl.Object),
        pd.DataFrame({"id": UUIDS}),
        pd.DataFrame({"id": BYTES}),
        pl.DataFrame({"id": pl.Series(UUIDS, dtype=pl.Object)}),
        pa.table({"id": pa.array(BYTES, pa.binary(16))}),
        pa.table({"id": pa.array(BYTES, pa.uuid())}),
    ],
)
def test_uuids_become_their_usual_text(ids):
    assert ids_of(ids) == list(map(str, UUIDS))


@pytest.mark.parametrize("form", [list, np.array, lambda ids: pa.table({"id": ids})])
def test_text_of_sixteen_bytes_stays_text(form):
    assert ids_of(form([b"order 0000000001", b"order 0000000002"])) == [
        "order 0000000001",
        "order 0000000002",
    ]


@pytest.mark.parametrize(
    "ids",
    [
        pd.DataFrame({"id": WIDE}),
        pl.DataFrame({"id": pl.Series(WIDE, dtype=pl.Int128)}),
        pa.table({"id": pa.array(map(Decimal, WIDE), pa.decimal128(20, 0))}),
        [np.int64(number) if number < 0 else np.uint64(number) for number in WIDE],
    ],
)
def test_integers_beyond_int64_become_their_digits(ids):
    assert ids_of(ids) == list(map(str, WIDE))


@given(st.lists(st.integers(-(2**63), 2**64 - 1), min_size=2), st.sampled_from([list, iter, pd.Series]))
def test_integers_keep_every_digit(numbers, form):
    assert ids_of(form(numbers)) == (numbers if max(numbers) < 2**63 else list(map(str, numbers)))


@given(st.lists(st.text(), min_size=2), st.sampled_from([list, pa.array, lambda ids: pa.table({"id": ids})]))
def test_text_keeps_every_character(texts, form):
    assert ids_of(form(texts)) == texts
