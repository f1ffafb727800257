"""Python's own values as an array, with no digit of an integer and no byte of a UUID lost."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np

from hch_core.arrays import TEXT, Array

UUID_BYTES = 16


def exact_entries(values: Sequence[Any]) -> Array | None:
    """Values that are all text or UUIDs, all bytes, or all integers; None for any others."""
    if all(isinstance(value, str | UUID) for value in values):
        return np.array([str(value) if isinstance(value, UUID) else value for value in values], TEXT)
    if all(isinstance(value, bytes) for value in values):
        return bytes_as_text(values)
    if all(map(_is_integer, values)):
        return exact_integers([int(value) for value in values])
    return None


def exact_integers(values: Sequence[int]) -> Array:
    """int64 if that holds them all, and otherwise their decimal text."""
    try:
        return np.array(values, np.int64)
    except OverflowError:
        return np.array([str(value) for value in values], TEXT)


def bytes_as_text(values: Sequence[bytes]) -> Array:
    """As UUIDs if all have 16 bytes and some are no text; else the text that they all encode; else hex."""
    if all(len(value) == UUID_BYTES for value in values) and not all(map(is_text, values)):
        return np.array([str(UUID(bytes=bytes(value))) for value in values], TEXT)
    try:
        return np.array([value.decode() for value in values], TEXT)
    except UnicodeDecodeError:
        return np.array([value.hex() for value in values], TEXT)


def uuids_as_hex(texts: Array) -> Array:
    """Undoes the first rule of `bytes_as_text`."""
    are_uuids = np.strings.str_len(texts) == len(str(UUID(int=0)))
    return np.strings.replace(texts, "-", "") if are_uuids.all() else texts


def is_text(value: bytes) -> bool:
    try:
        return "".join(value.decode().split()).isprintable()
    except UnicodeDecodeError:
        return False


def _is_integer(value: Any) -> bool:
    if isinstance(value, Decimal):
        return value.is_finite() and value == value.to_integral_value()
    return isinstance(value, Integral) and not isinstance(value, bool)
