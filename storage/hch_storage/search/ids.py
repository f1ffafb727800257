"""Ids that a user names, and the rows that have them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Matrix, Vector
from hch_core.errors import InputError
from hch_core.numerics.membership import are_among
from hch_storage.folder.live_rows import take_live
from hch_storage.folder.reader import RunReader
from hch_storage.sources.refusals import shown
from hch_storage.tables.columns import Joined, common_type, numbered_pieces
from hch_storage.tables.table import Column


def as_ids(name: str, given: Any, dtype: np.dtype) -> Array:
    """One id or several, as a vector of the run's type: `"7"` and `7` are the same id."""
    one = isinstance(given, str | bytes) or not isinstance(given, Iterable)
    values = (
        np.asarray(given)
        if hasattr(given, "__array__")
        else np.array([given] if one else list(given), object)
    )
    if values.ndim > 1 and values.size != max(values.shape):
        raise InputError(f"{name}: has shape {values.shape}. Give a list of ids.")
    values = values.ravel()
    if values.dtype.kind == "i" or (values.dtype.kind in "UT" and dtype == TEXT) or not len(values):
        return values.astype(dtype, copy=False)
    return np.array([_as_id(name, value, dtype == TEXT) for value in values.tolist()], dtype)


def _as_id(name: str, value: Any, text: bool) -> int | str:
    value = value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise InputError(f"{name}: holds {shown(str(value))!r}, which is no id. Give whole numbers, or text.")
    if text:
        return str(value)
    value = str(value).strip().removesuffix(".0")
    if not (re.fullmatch(r"-?[0-9]{1,19}", value) and abs(int(value)) < 1 << 63):
        raise InputError(
            f"{name}: holds {shown(str(value))!r}, but the run's ids are whole numbers. Give ids of this run."
        )
    return int(value)


def id_keys(ids: Array) -> Vector:
    """An int64 for each id, the same for equal ones within one process."""
    return (
        np.fromiter(map(hash, ids.tolist()), np.int64, len(ids))
        if ids.dtype == TEXT
        else ids.astype(np.int64, copy=False)
    )


def having(ids: Array, keys: Vector, wanted: Array) -> Vector:
    """For each of `ids`, whose keys are given, whether it is among the `wanted`."""
    found = are_among(keys, id_keys(wanted))
    if ids.dtype == TEXT:  # different texts may share a key
        found[found] = np.fromiter(map(set(wanted.tolist()).__contains__, ids[found].tolist()), bool)
    return found


def rows_with(parts: Sequence[Column], wanted: Array) -> tuple[Vector, Array]:
    """In one pass over a run's ids: the positions of the rows that have a `wanted` one, and their ids."""
    whole, texts = Joined(tuple(parts)), set(wanted.tolist()) if wanted.dtype == TEXT else None
    ordered = np.unique(wanted) if texts is None else wanted
    rows, ids = [np.empty(0, np.int64)], [wanted[:0]]
    for first, piece in numbered_pieces(whole, slice(0, whole.shape[0] if len(wanted) else 0)):
        piece = piece.astype(wanted.dtype, copy=False)
        if texts is None:
            found = ordered.take(np.searchsorted(ordered, piece), mode="clip") == piece
        else:
            found = np.fromiter(map(texts.__contains__, piece.tolist()), bool, len(piece))
        rows.append(first + np.flatnonzero(found))
        ids.append(piece[found])
    return np.concatenate(rows), np.concatenate(ids)


def stored_queries(reader: RunReader, like: Any) -> tuple[Vector, Array, Matrix]:
    """The position, id and vector of the row that has each id; of the newest, where several have."""
    wanted = as_ids("like", like, common_type(reader.ids))
    found, ids = rows_with(reader.ids, wanted)
    newest = dict(zip(ids.tolist(), found.tolist(), strict=True))
    if unknown := [each for each in wanted.tolist() if each not in newest]:
        raise InputError(
            f"{reader.folder}: has no row with the id {shown(str(unknown[0]))!r}. "
            "Give the id of a stored row."
        )
    rows = np.array([newest[each] for each in wanted.tolist()], np.int64)
    return rows, wanted, take_live(reader.vectors, rows)
