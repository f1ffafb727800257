"""Single values of metadata as text spells them, in a file or in a condition."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_storage.sources.inference.metadata import unfit_error
from hch_storage.sources.text.numbers import is_missing, is_number, is_quantity, number
from hch_storage.tables.metadata import DATE, TIME, in_memory, kind_of
from hch_storage.tables.table import Nullable

_INTEGER = re.compile(r"[-+]?[0-9]{1,40}")
_PADDED = re.compile(r"[-+]?0[0-9]+$")  # as codes are: 007
_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_LOOSE_DATE = re.compile(
    r"\d{1,4}[-./]\d{1,2}[-./]\d{2,4}\b|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{4}|\w{3,9} \d{1,2}, \d{4}"
)
_JUDGED_CELLS = 1000
_BOOLEANS = {"true": True, "false": False}


def value_of(text: str, kind: str, decimal: str = "") -> Any:
    """What `text` means in a column of that kind; ValueError if nothing."""
    if kind == "text":
        return text
    text = text.strip()
    if kind == "dates" and _DAY.match(text):
        return date.fromisoformat(text) if _DAY.fullmatch(text) else _in_utc(text)
    if text.lower() in _BOOLEANS:
        if kind == "booleans":
            return _BOOLEANS[text.lower()]
    elif kind == "numbers" and is_number(text):
        return int(text) if _INTEGER.fullmatch(text) else number(text, decimal)
    raise ValueError(text)


def _in_utc(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    try:
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except OverflowError:
        raise ValueError(text) from None


def parsed(texts: Sequence[str], dtype: np.dtype, decimal: str) -> tuple[Array, Array]:
    """The values of cells in a type of that one's kind, and which are known. ValueError holds a misfit."""
    values = []
    for text in texts:
        try:
            values.append(None if is_missing(text) else value_of(text, kind_of(dtype), decimal))
        except ValueError:
            raise ValueError(text) from None
    return as_array(values, dtype)


def guessed(texts: Sequence[str], decimal: str) -> tuple[Array, Array] | None:
    """The same in the type that all the cells have; None if they are text."""
    if all(map(is_missing, texts)) or any(map(_PADDED.match, texts)):
        return None
    for dtype in (np.dtype(bool), np.dtype(np.int64), DATE):
        with suppress(ValueError):
            return parsed(texts, dtype, decimal)
    return None


def mistyped_cell(texts: Sequence[str]) -> str | None:
    """Of a column that stays text though most of it looks like numbers or dates, a cell that is to blame."""
    cells = [text for text in texts[:_JUDGED_CELLS] if not is_missing(text)]
    alike = [cell for cell in cells if is_quantity(cell) or _LOOSE_DATE.match(cell)]
    if 2 * len(alike) <= len(cells) or any(map(_PADDED.match, cells)):
        return None
    return next((cell for cell in texts if not is_missing(cell) and not guessed([cell], "")), cells[0])


def as_array(values: Sequence[Any], dtype: np.dtype) -> tuple[Array, Array]:
    """Python's values of that type's kind, or None, in the plainest type that holds them unchanged."""
    known = np.array([value is not None for value in values], bool)
    present = [value for value in values if value is not None]
    types = set(map(type, present))
    if float in types:
        dtype = np.dtype(np.float64)
    elif int in types:
        dtype = np.dtype(np.int64 if max(present) < 1 << 63 else np.uint64)
    elif date in types or datetime in types:
        dtype = TIME if datetime in types else DATE
    array = np.zeros(len(values), dtype)
    try:
        array[known] = np.array(present, dtype)
    except OverflowError:
        raise ValueError(max(present, key=abs)) from None
    return array, known


def from_cells(texts: Array, decimal: str) -> Nullable | None:
    """Of a text table. They get a type once all the shards are joined."""
    return replace(in_memory(texts, texts != ""), decimal=decimal) if (texts != "").any() else None


def from_json(name: str, values: Sequence[Any]) -> Nullable | None:
    """In JSON's own types; where those are mixed, as text."""
    values = [None if value != value else value for value in values]
    types = set(map(type, values)) - {type(None)}
    if types & {list, dict}:
        raise unfit_error(name, "lists")
    if types == {bool} or types <= {int, float}:
        with suppress(ValueError):  # a number too large
            return in_memory(*as_array(values, np.dtype(bool))) if types else None
    texts = [value if isinstance(value, str | None) else json.dumps(value) for value in values]
    return in_memory(*as_array(texts, TEXT))
