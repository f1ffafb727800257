"""Ids as a user may name them."""

import re
from collections.abc import Iterable
from typing import Any
from uuid import UUID

import numpy as np

from hch_core.arrays import TEXT, Array, Vector
from hch_core.errors import InputError, UnknownIdError
from hch_core.numerics.membership import are_among
from hch_storage.folder.reader import RunReader
from hch_storage.sources.refusals import shown
from hch_storage.sources.text.apostrophes import without_apostrophe
from hch_storage.sources.text.numbers import is_int64

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_UUID = re.compile(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_UUID_BYTES, _UUID_LENGTH = 16, 36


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
        raise UnknownIdError(
            f"{name}: holds {shown(text)!r}, but the run's ids are whole numbers. Give ids of this run."
        )
    return digits


def as_stored(reader: RunReader, ids: Array) -> Array:
    """`ids` as the run spells them: a UUID in either letter case, and `=a` for a CSV file's `'=a`.

    An id that a row has as it is given, even a removed row, is left as it is.
    """
    if ids.dtype != TEXT:
        return ids
    doubtful = np.strings.startswith(ids, "'") | (np.strings.str_len(ids) == _UUID_LENGTH)
    positions = np.flatnonzero(doubtful)
    stored = set(reader.rows_with(ids[positions])[1].tolist()) if len(positions) else set()
    others = {
        position: _other_spellings(text)
        for position, text in zip(positions.tolist(), ids[positions].tolist(), strict=True)
        if text not in stored
    }
    if not (spellings := [text for texts in others.values() for text in texts]):
        return ids
    stored, ids = set(reader.rows_with(np.array(spellings, TEXT))[1].tolist()), ids.copy()
    for position, texts in others.items():
        ids[position] = next(filter(stored.__contains__, texts), ids[position])
    return ids


def _other_spellings(text: str) -> set[str]:
    return ({text.lower(), text.upper()} if _UUID.fullmatch(text) else {without_apostrophe(text)}) - {text}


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
