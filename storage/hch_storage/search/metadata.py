"""The metadata of a stretch of a run's rows: that of hits, and the rows that meet a condition."""

import operator
from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Vector
from hch_core.errors import InputError
from hch_core.lazy import ForkSafeLock
from hch_core.search.rescoring import NO_HIT
from hch_storage.folder.reader import RunReader
from hch_storage.search.conditions import Comparison, Condition, Junction, parse_condition
from hch_storage.sources.refusals import listed, shown
from hch_storage.sources.text.values import value_of
from hch_storage.tables.columns import read_span
from hch_storage.tables.metadata import TIME, constant, kind_of, type_of

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_FEW_VALUES = 8  # so many are compared one by one
_EXAMPLES = {"numbers": "12.5", "dates": "2024-10-20 or 2024-10-20T08:30", "booleans": "true or false"}


class RowMetadata:
    """Rows count from the start of the stretch. Each column is loaded when it is first needed."""

    def __init__(self, reader: RunReader, span: slice) -> None:
        self._run, self._rows, self._span = reader.folder, reader.rows, span
        self._columns = reader.metadata
        self.types = {name: type_of(column) for name, column in self._columns.items()}
        self.loaded: dict[str, tuple[Array, Vector | None]] = {}
        self._lock = ForkSafeLock()
        self._last: tuple[str, Condition] | None = None

    def load(self, name: str) -> tuple[Array, Vector | None]:
        """The values, and which are known, unless all are."""
        if name not in self.loaded:
            with self._lock:
                if name not in self.loaded:
                    column = self._columns[name] or constant(None, TEXT, self._rows)
                    values, known = read_span(column.values, self._span), read_span(column.known, self._span)
                    self.loaded[name] = values, None if known.all() else known
        return self.loaded[name]

    def at(self, name: str, rows: Array) -> Array:
        """In the column's type; as objects if one of them is None."""
        values, known = self.load(name)
        found, lacking = values[rows], rows == NO_HIT
        if known is not None:
            lacking |= ~known[rows]
        if lacking.any():
            found = found.astype(object)
            found[lacking] = None
        return found

    def condition(self, text: Any) -> Condition:
        """Parsed, and checked against the columns."""
        if not isinstance(text, str):
            raise InputError(f"where is a {type(text).__name__}. Give a condition as text, such as 'n > 3'.")
        last = self._last
        if not last or last[0] != text:
            for comparison in _comparisons(condition := parse_condition(text)):
                self._values(comparison)
            last = self._last = text, condition
        return last[1]

    def meeting(self, condition: Condition) -> Vector:
        if isinstance(condition, Comparison):
            return self._compared(condition)
        met = self.meeting(condition.parts[0])
        for part in condition.parts[1:]:
            (np.logical_and if condition.operator == "and" else np.logical_or)(
                met, self.meeting(part), out=met
            )
        return met

    def _compared(self, comparison: Comparison) -> Vector:
        (column, known), values = self.load(comparison.column), self._values(comparison)
        if column.dtype.kind == "M":
            column = column.view(np.int64)
        if comparison.operator in _ORDERS:
            met = _ORDERS[comparison.operator](column, values[0])
        else:
            met = _among(column, values)
            met = met if comparison.operator == "in" else ~met
        if known is not None:
            met &= known
            if comparison.operator == "in" and None in comparison.values:
                met |= ~known
        return met

    def _values(self, comparison: Comparison) -> list[Any]:
        """But for null, as the column holds them."""
        if (dtype := self.types.get(name := comparison.column)) is None:
            raise self._refusal(f"has no column {shown(name)!r}")
        values = []
        for text in (text for text in comparison.values if text is not None):
            try:
                values.append(_as_held(value_of(text, kind_of(dtype)), dtype))
            except ValueError:
                example = _EXAMPLES.get(kind_of(dtype), "valid Unicode")
                raise self._refusal(
                    f"{shown(text)!r} is no value of {shown(name)}, such as {example}"
                ) from None
        return values

    def _refusal(self, cause: str) -> InputError:
        if not self.types:
            return InputError(f"{self._run}: has no metadata, which --where needs. Train with --metadata.")
        columns = listed((f"{name} ({kind_of(dtype)})" for name, dtype in self.types.items()), 50)
        return InputError(f"{self._run}: where: {cause}. The columns are: {columns}.")


def _comparisons(condition: Condition) -> Iterable[Comparison]:
    if isinstance(condition, Junction):
        return (comparison for part in condition.parts for comparison in _comparisons(part))
    return [condition]


def _as_held(value: Any, dtype: np.dtype) -> Any:
    """Floats are rounded as the column's were. Dates count its units, and lie between two if they must."""
    if isinstance(value, date):
        unit = int(np.ones(1, dtype).astype(TIME).astype(np.int64)[0])
        whole, rest = divmod(int(np.datetime64(value, "us").astype(np.int64)), unit)
        return whole + 0.5 if rest else whole
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return dtype.type(float(value))
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value.encode().decode() if isinstance(value, str) else value


def _among(column: Array, values: list[Any]) -> Vector:
    if len(values) <= _FEW_VALUES:
        met = column == values[0] if values else np.zeros(len(column), bool)
        for value in values[1:]:
            met |= column == value
        return met
    if column.dtype == TEXT:
        return np.fromiter(map(set(values).__contains__, column), bool, len(column))
    if column.dtype.kind in "iu":
        bounds = np.iinfo(column.dtype)
        values = [value for value in values if isinstance(value, int) and bounds.min <= value <= bounds.max]
    return np.isin(column, np.array(values, column.dtype))
