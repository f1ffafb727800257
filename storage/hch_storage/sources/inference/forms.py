"""Giving a stored array the form that vectors, labels, ids or neighbours have in a `Table`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_storage.sources.columns import Converted, Stored
from hch_storage.sources.entries import UUID_BYTES, bytes_as_text, is_text
from hch_storage.sources.inference.sparse_columns import lined_up
from hch_storage.sources.refusals import NoRowsError, check_width, listed
from hch_storage.tables.columns import InMemoryColumn, all_pieces, common_type, read_all
from hch_storage.tables.table import Column, Source, Table

NUMERIC = "biuf"
_INT64 = np.dtype(np.int64)
_WITHOUT_LABELS = "choose other labels with --label-column, or pass --label-column none"


def as_vectors(name: str, array: Column) -> Column:
    """(n, d) in native byte order. One vector is one row, and images are flattened."""
    _check_kind(name, array, NUMERIC, "real numbers")
    if not array.shape or 0 in array.shape[1:]:
        raise InputError(f"{name}: holds no vectors; its shape is {array.shape}. Save one row per vector.")
    one_row = len(array.shape) == 1 and array.shape != (0,)
    width = array.shape[0] if one_row else math.prod(array.shape[1:])
    check_width(name, width, "If each column is a sample, pass --samples-in columns")
    if one_row:
        array = InMemoryColumn(read_all(array)[None])
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "b" or dtype.itemsize > 8:
        dtype = np.dtype(np.uint8 if dtype.kind == "b" else np.float64)
    return Converted(name, array, (array.shape[0], width), dtype)


def upright(array: Stored, rows: int | None) -> Stored:
    """`array` with one row per sample, where it was saved with one column per sample."""
    if len(array.shape) == 2 and array.shape[0] != rows and (array.shape[0] == 1 or array.shape[1] == rows):
        return array.transposed()
    return array


def as_ids(name: str, array: Column) -> Column:
    ids = as_values(name, _with_uuids_as_text(array))
    if len(ids.shape) > 1 or ids.dtype.kind == "f":
        raise InputError(
            f"{name}: is not one whole number or text for each row, as ids are."
            " Choose others with --id-column, or pass --id-column none."
        )
    return ids


def as_labels(name: str, array: Column) -> Column:
    """(n,) numbers or text, or a boolean matrix that `unified_labels` may yet reduce to class numbers."""
    if math.prod(array.shape[1:]) == 1:
        return as_values(name, array)
    if len(array.shape) > 2 or array.dtype.kind not in NUMERIC or not _is_indicator(array):
        raise InputError(
            f"{name}: has shape {array.shape}, but is no matrix of 0 and 1, so it cannot be labels."
            f" Give one label per row, {_WITHOUT_LABELS}."
        )
    return Converted(name, array, array.shape, np.dtype(bool), _is_positive)


def unified_labels(name: str, labels: Sequence[Column]) -> list[Column]:
    """The labels of a set's splits in one form: class numbers only if every row of each has one class."""
    if len({column.shape[1:] for column in labels}) > 1:
        shapes = " and ".join(str(column.shape) for column in labels)
        raise InputError(f"{name}: its labels have shapes {shapes}. Save them all in the same form.")
    pieces = (piece for column in labels for piece in all_pieces(column))
    if len(labels[0].shape) == 2 and all((piece.sum(axis=1) == 1).all() for piece in pieces):
        return [Converted(name, column, column.shape[:1], _INT64, _class_numbers) for column in labels]
    return [Converted(name, column, column.shape, common_type(labels)) for column in labels]


def as_neighbors(name: str, array: Column) -> Column:
    _check_kind(name, array, "iuf", "row numbers")
    if len(array.shape) not in (1, 2) or 0 in array.shape or not _is_whole(array):
        raise InputError(
            f"{name}: is not a matrix of row numbers. Give each query a row of them, counted from 0."
        )
    return Converted(name, array, (array.shape[0], math.prod(array.shape[1:])), _INT64)


def validated(source: Source) -> Source:
    """`source` with its parts checked against each other, and its labels settled."""
    tables = lined_up([table for table in (source.rows, source.queries) if table])
    source = replace(source, rows=tables[0])
    for table in tables:
        if not table.vectors.shape[0]:
            error = NoRowsError if table is source.rows else InputError
            raise error(f"{table.name}: is empty. Give a file that holds at least one vector.")
        if table.vectors.shape[1] != source.rows.vectors.shape[1]:
            raise InputError(
                f"{table.name}: has {table.vectors.shape[1]:,} columns, but {source.rows.name} has"
                f" {source.rows.vectors.shape[1]:,}. Give queries as wide as the rows."
            )
    tables = [in_column_order(table, source.rows.column_names) for table in tables]
    _check_neighbors(source)
    if labels := [table.labels for table in tables if table.labels]:
        forms = iter(unified_labels(source.rows.name, labels))
        tables = [replace(table, labels=next(forms)) if table.labels else table for table in tables]
    return replace(source, rows=tables[0], queries=tables[1] if source.queries else None)


def check_length(name: str, column: Column, rows: int, option: str) -> None:
    if column.shape[0] != rows:
        raise InputError(
            f"{name}: has {column.shape[0]:,} entries for {rows:,} vectors."
            f" Give one for each vector, or pass {option} none."
        )


def in_column_order(table: Table, names: Sequence[str]) -> Table:
    """`table` with its columns in the order of `names`, if those are its columns in any case."""
    own, wanted = list(table.column_names), list(names)
    if sorted(own) != sorted(wanted):
        own, wanted = [name.casefold() for name in own], [name.casefold() for name in wanted]
    if own == wanted or sorted(own) != sorted(wanted):
        return table
    places = {name: place for place, name in enumerate(own)}
    if len(places) < len(own):
        raise InputError(
            f"{table.name}: has its columns in another order, and repeats a name among {listed(own)}."
            " Save the columns in one order, or give each its own name."
        )
    reorder = partial(np.take, indices=[places[name] for name in wanted], axis=1)
    vectors = Converted(table.name, table.vectors, table.vectors.shape, table.vectors.dtype, reorder)
    return replace(table, vectors=vectors, column_names=tuple(names))


def _check_neighbors(source: Source) -> None:
    if not (source.neighbors and source.queries):
        return
    rows, queries = source.rows.vectors.shape[0], source.queries.vectors.shape[0]
    if source.neighbors.shape[0] != queries:
        raise InputError(
            f"{source.rows.name}: its ground truth has {source.neighbors.shape[0]:,} rows for {queries:,}"
            " queries. Replace or remove the ground truth."
        )
    for piece in all_pieces(source.neighbors):
        if (outside := piece[(piece < 0) | (piece >= rows)]).size:
            raise InputError(
                f"{source.rows.name}: its ground truth names row {outside[0]:,}, but rows run from 0 to"
                f" {rows - 1:,}. Replace or remove the ground truth."
            )


def _with_uuids_as_text(array: Column) -> Column:
    """NumPy holds a UUID as S16 or V16, and pads shorter text with zeros to the same width."""
    if array.dtype not in (np.dtype((np.bytes_, UUID_BYTES)), np.dtype((np.void, UUID_BYTES))):
        return array
    values = read_all(array).view((np.void, UUID_BYTES)).ravel().tolist()
    if all(is_text(value.rstrip(b"\0")) for value in values):
        return array
    return InMemoryColumn(bytes_as_text(values).reshape(array.shape))


def as_values(name: str, array: Column) -> Column:
    """Text, int64 where every value is a whole number, and float64 otherwise."""
    _check_kind(name, array, NUMERIC + "SUT", "numbers or text")
    if not array.shape:
        raise InputError(f"{name}: is a single value. Save one for each row.")
    shape = array.shape[:1] if math.prod(array.shape[1:]) == 1 else array.shape
    if array.dtype.kind not in NUMERIC:
        return Converted(name, array, shape, TEXT, partial(_decoded, name))
    if array.dtype.kind == "f":
        _check_present(name, array)
    inexact = np.dtype(np.float64) if array.dtype.kind == "f" else TEXT
    return Converted(name, array, shape, _INT64 if _is_whole(array) else inexact, partial(_decoded, name))


def _check_kind(name: str, array: Column, kinds: str, wanted: str) -> None:
    if array.dtype.kind in kinds:
        return
    held = {
        "O": "Python objects, which only a pickle can restore, and no pickle is ever loaded",
        "c": "complex numbers",
        "V": "records, structs or cells",
        **dict.fromkeys("SUT", "text"),
    }.get(array.dtype.kind, f"values of type {array.dtype}")
    raise InputError(f"{name}: holds {held}. Save it as a plain array of {wanted}.")


def _check_present(name: str, array: Column) -> None:
    row = 0
    for piece in all_pieces(array):
        if (missing := np.nonzero(~np.isfinite(piece))[0]).size:
            raise InputError(
                f"{name}: row {row + missing[0]:,} has no value."
                " Fill it in, or do without: --label-column none, --id-column none."
            )
        row += len(piece)


def _is_whole(array: Column) -> bool:
    """Whether int64 holds every value."""
    if np.can_cast(array.dtype, np.int64):
        return True
    with np.errstate(invalid="ignore"):
        return all((piece.astype(np.int64) == piece).all() for piece in all_pieces(array))


def _is_indicator(array: Column) -> bool:
    return all(((piece == 0) | (np.abs(piece) == 1)).all() for piece in all_pieces(array))


def _is_positive(piece: Array) -> Array:
    return piece > 0


def _class_numbers(piece: Array) -> Array:
    return piece.argmax(axis=1)


def _decoded(name: str, piece: Array) -> Array:
    if piece.dtype.kind == "S":
        try:
            return np.strings.decode(piece, "utf-8")
        except UnicodeDecodeError:
            raise InputError(
                f"{name}: holds raw bytes, or text that is not UTF-8. Save them as text, such as hex,"
                " or do without: --label-column none, --id-column none."
            ) from None
    return piece if piece.dtype.isnative else piece.astype(piece.dtype.newbyteorder("="))
