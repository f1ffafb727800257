"""Single values of metadata as text spells them, in a file or in a condition."""

import json
import math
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
from hch_storage.tables.lists import EMPTY_LISTS, FLOAT_LISTS, INTEGER_LISTS, TEXT_LISTS, list_text
from hch_storage.tables.metadata import DATE, LARGEST_WHOLE_FLOAT, TIME, ZONED, in_memory, kind_of
from hch_storage.tables.table import Cells, Nullable

# What programs write for a null, in a column of any kind. Among numbers and dates, "-" and "?" count too.
NULL_MARKS = frozenset(
    {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "None", r"\N"}
)

_INTEGER = re.compile(r"[-+]?[0-9]{1,40}")
_WHOLE = re.compile(r"([-+]?[0-9]{1,40})[.,]0*")
_CODE = re.compile(r"[-+]?0[0-9]+|\+[0-9]{7,}")  # as a number, it would lose its zeros or its plus sign
_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_ZONED = re.compile(r".{10}[^-+Z]+[-+Z]")
_LOOSE_DATE = re.compile(
    r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}(?!\d)|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{4}|\w{3,9} \d{1,2}, \d{4}"
)
_LIST_TRAITS: dict[frozenset[type], str] = {
    frozenset(): EMPTY_LISTS,
    frozenset({int}): INTEGER_LISTS,
    frozenset({float}): FLOAT_LISTS,
    frozenset({int, float}): FLOAT_LISTS,
    frozenset({str}): TEXT_LISTS,
}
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
        return _number_of(text, decimal)
    raise ValueError(text)


def _number_of(text: str, decimal: str) -> int | float:
    if _INTEGER.fullmatch(text):
        return int(text)
    value = number(text, decimal)
    if "inf" in text.lower():
        return value
    if abs(value) < LARGEST_WHOLE_FLOAT:  # such as 1,200, which is as whole as 1200
        return value if (decimal or ".") in text or "e" in text.lower() else int(value)
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    if "e" in text.lower() and math.isfinite(value):
        return value
    raise ValueError(text)  # a float would lose some of its digits


def _in_utc(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    try:
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except OverflowError:
        raise ValueError(text) from None


def is_null(text: str) -> bool:
    """Among numbers, booleans or dates."""
    return is_missing(text) or text.strip() in NULL_MARKS


def is_code(text: str) -> bool:
    return bool(_CODE.fullmatch(text.strip()))


def looks_typed(text: str) -> bool:
    """Whether it is meant as a number or a date, though it may not be readable as one."""
    return is_quantity(text) or bool(_LOOSE_DATE.match(text.strip()))


def parsed(texts: Sequence[str], dtype: np.dtype, decimal: str, exact: bool = True) -> Nullable | None:
    """Cells in a type of that one's kind. ValueError holds one that is no such value, or would change.

    Unless they must stay `exact`, 007 is 7, and large integers among fractions are rounded.
    """
    values, kind = [], kind_of(dtype)
    for text in texts:
        try:
            if exact and is_code(text):
                raise ValueError(text)
            values.append(None if is_null(text) else value_of(text, kind, decimal))
        except ValueError:
            raise ValueError(text) from None
    array, known = as_array(values, dtype, exact)
    is_zoned = array.dtype == TIME and any(_ZONED.match(text.strip()) for text in texts)
    return replace(in_memory(array, known), trait=ZONED if is_zoned else "") if known.any() else None


def as_array(values: Sequence[Any], dtype: np.dtype, exact: bool = True) -> tuple[Array, Array]:
    """Python's values of that type's kind, or None, in the plainest type that holds them unchanged."""
    known = np.array([value is not None for value in values], bool)
    present = [value for value in values if value is not None]
    types = set(map(type, present))
    if types & {int, float}:
        dtype = _number_type(present, exact)
    elif types & {date, datetime}:
        dtype = TIME if datetime in types else DATE
    array = np.zeros(len(values), dtype)
    array[known] = np.array(present, dtype)
    return array, known


def _number_type(numbers: Sequence[int | float], exact: bool) -> np.dtype:
    floats = [value for value in numbers if isinstance(value, float)]
    large = [value for value in numbers if isinstance(value, int) and abs(value) > LARGEST_WHOLE_FLOAT]
    if floats and not large:
        return np.dtype(np.float64)
    for dtype in (np.int64, np.uint64) if all(value.is_integer() for value in floats) else ():
        if np.iinfo(dtype).min <= min(numbers) and max(numbers) <= np.iinfo(dtype).max:
            return np.dtype(dtype)
    if exact:
        raise ValueError(max(large, key=abs))
    return np.dtype(np.float64)


def from_cells(texts: Array, cells: Cells) -> Nullable | None:
    """They get a type once all the shards are joined."""
    return replace(in_memory(texts, texts != ""), cells=cells) if (texts != "").any() else None


def from_lists(name: str, values: Sequence[Any]) -> Nullable:
    """Each value is a list of texts or of numbers, or None."""
    lists = [value for value in values if value is not None]
    if odd := [value for value in lists if not isinstance(value, list)]:
        raise unfit_error(name, f"lists, and also {odd[0]!r}")
    types = frozenset(type(item) for items in lists for item in items if item is not None)
    if types not in _LIST_TRAITS:
        raise unfit_error(name, f"lists of {' and '.join(sorted(kind.__name__ for kind in types))}")
    texts = [None if value is None else list_text(value) for value in values]
    return replace(in_memory(*as_array(texts, TEXT)), trait=_LIST_TRAITS[types])


def from_json(name: str, values: Sequence[Any]) -> Nullable | None:
    """In JSON's own types. Where those are mixed, the values are read as a CSV file's cells would be."""
    values = [None if value != value else value for value in values]
    types = set(map(type, values)) - {type(None)}
    if list in types:
        return from_lists(name, values)
    if types == {str}:
        return replace(in_memory(*as_array(values, TEXT)), cells=Cells(are_quoted=True))
    if types == {bool} or types <= {int, float}:
        with suppress(ValueError):  # a number too large
            return in_memory(*as_array(values, np.dtype(bool))) if types else None
    texts = [
        value if isinstance(value, str) else "" if value is None else json.dumps(value) for value in values
    ]
    return from_cells(np.array(texts, TEXT), Cells())
