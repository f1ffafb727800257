"""Giving a source's columns of metadata their types: their own, or those that they have in a run."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_storage.sources.refusals import listed, shown
from hch_storage.sources.text.values import guessed, mistyped_cell, parsed
from hch_storage.tables.columns import read_all
from hch_storage.tables.metadata import Metadata, in_memory, joined_nullable, kind_of, type_of
from hch_storage.tables.table import Nullable, Source, Table


def joined_metadata(tables: Sequence[Table]) -> Metadata:
    """A shard that lacks a column has nulls in it."""
    counts, joined = [table.vectors.shape[0] for table in tables], {}
    for name in dict.fromkeys(name for table in tables for name in table.metadata):
        parts = [table.metadata.get(name) for table in tables]
        kinds = {kind_of(part.values.dtype): t.name for part, t in zip(parts, tables, strict=True) if part}
        if len(kinds) > 1:
            (kind, file), (other_kind, other), *_ = kinds.items()
            raise InputError(
                f"{other}: has {other_kind} in {shown(name)}, but {file} has {kind}. Save every shard alike."
            )
        joined[name] = joined_nullable(parts, counts)
    return joined


def with_metadata(source: Source, names: Sequence[str]) -> Source:
    """With just these columns, in this order, each in its own type."""
    table = source.rows
    if missing := [name for name in names if name not in table.metadata]:
        remedy = "Give a table or a DataFrame that has it beside the vectors."
        if source.offered:
            remedy = f"Give --metadata some of: {listed(source.offered, 20)}."
        raise InputError(f"{table.name}: has no column {shown(missing[0])!r}. {remedy}")
    columns = {name: typed(table.metadata[name]) for name in names}
    for name, column in columns.items():
        untyped = table.metadata[name]
        if untyped and untyped.decimal is not None and type_of(column) == TEXT:
            _warn_if_mistyped(f"{table.name}[{shown(name)}]", untyped)
    return replace(source, rows=replace(table, metadata=columns))


def _warn_if_mistyped(name: str, cells: Nullable) -> None:
    if (cell := mistyped_cell(read_all(cells.values).tolist())) is not None:
        logging.getLogger("hch").warning(
            f"{name}: is kept as text, because of cells such as {shown(cell)!r}, so --where will order it by"
            " the alphabet. Write numbers plainly, and dates as 2024-10-20."
        )


def typed(column: Nullable | None) -> Nullable | None:
    if column is None or column.decimal is None:
        return column
    found = guessed(read_all(column.values).tolist(), column.decimal)
    return in_memory(*found) if found else replace(column, decimal=None)


def conformed(table: Table, types: Mapping[str, np.dtype | None]) -> Table:
    """`table` with a run's columns, in types that can follow the run's; None is a column without one yet."""
    columns = {}
    for name, dtype in types.items():
        column = table.metadata.get(name)
        if column is None or dtype is None:
            columns[name] = typed(column)
        else:
            columns[name] = in_type(f"{table.name}[{shown(name)}]", column, dtype)
    return replace(table, metadata=columns)


def in_type(name: str, column: Nullable, dtype: np.dtype) -> Nullable | None:
    """Text is read in that type, and floats are rounded to it. Other values take a wider one if they must."""
    values, known = read_all(column.values), read_all(column.known)
    if not known.any():
        return None
    try:
        if values.dtype == TEXT != dtype:
            values, known = parsed(np.where(known, values, "").tolist(), dtype, column.decimal or "")
        return in_memory(_narrowed(values, known, dtype), known)
    except ValueError as error:
        raise InputError(
            f"{name}: holds {shown(str(error))!r}, but in the run that column has {kind_of(dtype)} ({dtype})."
            " Give values of that type."
        ) from None


def _narrowed(values: Array, known: Array, dtype: np.dtype) -> Array:
    present = values[known]
    if kind_of(values.dtype) != kind_of(dtype):
        raise ValueError(present[0])
    with np.errstate(over="ignore", invalid="ignore"):
        cast = values.astype(dtype)
    if dtype.kind == "f":
        return cast if np.array_equal(np.isinf(cast[known]), np.isinf(present)) else values
    if np.array_equal(cast[known], present):
        return cast
    if values.dtype.kind in "iu" and np.result_type(values, dtype).kind == "f":
        raise ValueError(present[cast[known] != present][0])
    return values
