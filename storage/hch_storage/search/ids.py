"""Ids that a user names, and the rows that have them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any
from uuid import UUID

import numpy as np

from hch_core.arrays import TEXT, Array, Matrix, Vector
from hch_core.errors import InputError
from hch_core.numerics.membership import are_among
from hch_storage.folder.live_rows import take_live
from hch_storage.folder.reader import RunReader
from hch_storage.sources.refusals import shown
from hch_storage.sources.text.apostrophes import without_apostrophe
from hch_storage.sources.text.numbers import is_int64
from hch_storage.tables.columns import Joined, common_type, numbered_pieces
from hch_storage.tables.table import Column

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_UUID_BYTES = 16


def as_ids(name: str, given: Any, dtype: np.dtype) -> Array:
    """One id or several, as a vector of the run's type. A number too large for that type is left out."""
    ids = named_ids(name, given, dtype)
    return ids if ids.dtype == dtype else np.array(list(filter(is_int64, ids.tolist())), TEXT).astype(dtype)


def named_ids(name: str, given: Any, dtype: np.dtype) -> Array:
    """One id or several, as a vector of the run's type, or as text if a number is too large for it.

    `"7"` and `7` are the same id, and so are a UUID and its usual text.
    """
    values = _as_vector(name, given)
    is_ready = values.dtype.kind in "iuUT" if dtype == TEXT else values.dtype.kind == "i"
    try:
        if is_ready or not len(values):
            return values.astype(dtype, copy=False)
        texts = [_as_text(name, value) for value in values]
        if dtype == TEXT:
            return np.array(texts, TEXT)
    except UnicodeError:
        raise InputError(f"{name}: holds text that is not valid Unicode. Give ids of this run.") from None
    numbers = np.array([_as_digits(name, text) for text in texts], TEXT)
    return numbers.astype(dtype) if all(map(is_int64, numbers)) else numbers


def _as_vector(name: str, given: Any) -> Array:
    if hasattr(given, "__array__"):
        values = np.asarray(given)
    elif isinstance(given, str | bytes) or not isinstance(given, Iterable):
        values = np.array([given], object)
    else:
        values = np.array(list(given), object)
    if values.ndim > 1 and values.size != max(values.shape):
        raise InputError(f"{name}: has shape {values.shape}. Give a list of ids.")
    values = values.ravel()
    # NumPy drops the zeros that a UUID's bytes may end in.
    return values.view(f"V{_UUID_BYTES}").astype(object) if values.dtype == f"S{_UUID_BYTES}" else values


def _as_text(name: str, value: Any) -> str:
    if isinstance(value, bytes):
        return _decoded(value)
    if isinstance(value, float | np.floating) and value.is_integer() and np.spacing(np.abs(value)) <= 1:
        return str(int(value))  # a larger float may stand for several numbers
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer | UUID):
        raise InputError(
            f"{name}: holds {shown(str(value))!r}, which is no id. Give integers, text or UUIDs."
        )
    return str(value)


def _decoded(value: bytes) -> str:
    """Sixteen bytes that are no text are a UUID."""
    if len(value) != _UUID_BYTES:
        return value.decode(errors="backslashreplace")
    text = value.rstrip(b"\0").decode(errors="surrogateescape")
    return text if text and text.isprintable() else str(UUID(bytes=value))


def _as_digits(name: str, text: str) -> str:
    """For a run whose ids are numbers. 007 is not 7, as it is not in a source."""
    digits = text.strip().removesuffix(".0")
    if not _INTEGER.fullmatch(digits):
        raise InputError(
            f"{name}: holds {shown(text)!r}, but the run's ids are whole numbers. Give ids of this run."
        )
    return digits


def as_stored(reader: RunReader, ids: Array) -> Array:
    """`ids`, with each that was copied from a CSV file of hits as the run has it: `=a` for `'=a`.

    An id that a row has with its apostrophe, even a removed row, is left as it is.
    """
    marked = np.flatnonzero(np.strings.startswith(ids, "'")).tolist() if ids.dtype == TEXT else []
    bare = {position: without_apostrophe(ids[position]) for position in marked}
    bare = {position: text for position, text in bare.items() if text != ids[position]}
    if not bare:
        return ids
    spellings = np.array([*bare.values(), *ids[list(bare)].tolist()], TEXT)
    stored = set(rows_with([part.array for part in reader.ids], spellings)[1].tolist())
    ids = ids.copy()
    for position, text in bare.items():
        if text in stored and ids[position] not in stored:
            ids[position] = text
    return ids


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
    reader.require_vectors("a search by a stored row")
    wanted = as_stored(reader, named_ids("like", like, common_type(reader.ids)))
    found, ids = rows_with(reader.ids, wanted)
    newest = dict(zip(ids.tolist(), found.tolist(), strict=True))
    if unknown := [each for each in wanted.tolist() if each not in newest]:
        raise InputError(
            f"{reader.folder}: has no row with the id {shown(str(unknown[0]))!r}. "
            "Give the id of a stored row."
        )
    rows = np.array([newest[each] for each in wanted.tolist()], np.int64)
    return rows, wanted, take_live(reader.vectors, rows)
