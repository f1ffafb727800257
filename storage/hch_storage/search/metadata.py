"""The metadata of a stretch of a run's rows: that of hits, and the rows that meet a condition."""

from collections.abc import Callable, Iterable
from datetime import date
from operator import eq, ge, gt, le, lt
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Vector
from hch_core.errors import InputError
from hch_core.search.rescoring import NO_HIT
from hch_storage.folder.dataset import metadata_array_names
from hch_storage.folder.reader import RunReader
from hch_storage.search.conditions import Comparison, Condition, Junction, Value
from hch_storage.search.row_columns import RowColumn, UpdatedColumn, Values, with_none
from hch_storage.search.text_comparisons import matching, misordered
from hch_storage.sources.refusals import listed, shown
from hch_storage.sources.text.values import value_of
from hch_storage.tables.lists import FLOAT_LISTS, INTEGER_LISTS, LIST_TRAITS, as_lists, containing
from hch_storage.tables.metadata import TIME, kind_of

_ORDERS = {"<": lt, "<=": le, ">": gt, ">=": ge}
_FEW_VALUES = 8  # so many are compared one by one
_NEEDS = {
    "text": "`like` needs text",
    "lists": "`contains` needs lists",
    "booleans": "needs a comparison, such as = or <",
    "single values": "needs `contains`",
}
_EXAMPLES = {"numbers": "12.5", "dates": "2024-10-20 or 2024-10-20T08:30", "booleans": "true or false"}


class RowMetadata:
    """Rows count from the start of the stretch. A column is loaded whole when a condition first needs it."""

    def __init__(self, reader: RunReader, span: slice) -> None:
        self._run = reader.folder
        self.types = {name: TEXT if dtype is None else dtype for name, dtype in reader.metadata_types.items()}
        self.traits = reader.manifest.traits
        self._typeless = {name for name, dtype in reader.metadata_types.items() if dtype is None}
        self._columns = {}
        for number, (name, dtype) in enumerate(self.types.items()):
            values, known = metadata_array_names(number)
            updated = reader.updated.get(name)
            stored = RowColumn(reader, span, values, dtype, known)
            self._columns[name] = UpdatedColumn(stored, updated and updated.between(span.start, span.stop))

    def load_as(self, other: "RowMetadata", extends: bool) -> None:
        for name in self._columns.keys() & other._columns.keys():
            self._columns[name].stored.load_as(other._columns[name].stored, extends)

    def at(self, name: str, rows: Array) -> Array:
        """In the column's type; as objects if one of them is None."""
        values = with_none(self._columns[name].at(rows.clip(0)), rows == NO_HIT)
        return as_lists(values) if self._kind(name) == "lists" else values

    def stored_at(self, name: str, rows: Vector) -> Values:
        return self._columns[name].at(rows)

    def single_values(self, word: str, flag: str) -> Values:
        """All of the column that the user names with that flag."""
        if not (name := self._column_called(word)):
            raise self._refusal(f"has no column {shown(word)!r}", flag)
        if self._kind(name) == "lists":
            raise self._refusal(f"{shown(name)} holds lists, and each row needs one value", flag)
        return self._columns[name].whole

    def check(self, condition: Condition) -> None:
        """Against the columns."""
        for comparison in _comparisons(condition):
            self._values(comparison)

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
        name, values, operator = self._name(comparison), self._values(comparison), comparison.operator
        column, known = self._columns[name].whole
        if column.dtype.kind == "M":
            column = column.view(np.int64)
        if operator in _ORDERS:
            if column.dtype == TEXT and (example := misordered(column, known, values[0])):
                raise InputError(
                    f"{self._run}: where: {shown(name)} holds text such as {shown(example)!r}, which"
                    f" {operator} would order by the alphabet. Use = or in, or train again and name its type,"
                    f" as in --types {name}:int. Other types are float, date and timestamp."
                )
            met = _compared_by(_ORDERS[operator], column, values[0])
        else:
            met = _matches(column, operator.removeprefix("not "), values)
            met = ~met if operator.startswith("not") else met
        if known is not None and comparison.values:  # even a null is not in an empty list
            met &= known
            if operator == "in" and None in comparison.values:
                met |= ~known
        return met

    def _name(self, comparison: Comparison) -> str:
        if name := self._column_called(comparison.column):
            return name
        raise self._refusal(f"has no column {shown(comparison.column)!r}")

    def _column_called(self, word: str) -> str | None:
        """As in SQL, the case of its letters matters only where it tells columns apart."""
        alike = [name for name in self.types if name.casefold() == word.casefold()]
        return word if word in self.types else alike[0] if len(alike) == 1 else None

    def _values(self, comparison: Comparison) -> list[Any]:
        """The values that are not null, in the column's type."""
        kind = self._kind(name := self._name(comparison))
        needed = comparison.kind or ("single values" if kind == "lists" and any(comparison.values) else kind)
        if needed != kind and name not in self._typeless:
            raise self._refusal(f"{shown(name)} holds {kind}, and {_NEEDS[needed]}")
        return [self._value(name, value) for value in comparison.values if value]

    def _kind(self, name: str) -> str:
        return "lists" if self.traits.get(name) in LIST_TRAITS else kind_of(self.types[name])

    def _value(self, name: str, value: Value) -> Any:
        dtype, text = self.types[name], value.text
        if dtype == TEXT and value.is_bare and self._column_called(text):
            raise self._refusal(
                f"a bare {shown(text)} may mean that column or that text. Columns cannot be compared;"
                f" for the text, write '{shown(text)}'"
            )
        if self.traits.get(name) in (INTEGER_LISTS, FLOAT_LISTS):
            dtype = np.dtype(np.int64)
        try:
            return _as_held(value_of(text, kind_of(dtype)), dtype)
        except ValueError:
            example = _EXAMPLES.get(kind_of(dtype), "valid Unicode")
            raise self._refusal(f"{shown(text)!r} is no value of {shown(name)}, such as {example}") from None

    def _refusal(self, cause: str, option: str = "where") -> InputError:
        if not self.types:
            return InputError(f"{self._run}: has no metadata, which --{option} needs. Train with --metadata.")
        columns = listed((f"{name} ({self._kind(name)})" for name in self.types), 50)
        return InputError(f"{self._run}: {option}: {cause}. The columns are: {columns}.")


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


def _matches(column: Array, operator: str, values: list[Any]) -> Vector:
    if operator == "in":
        return _among(column, values)
    if operator == "contains":
        return containing(column, values[0])
    return matching(column, values[0], ignore_case=operator == "ilike")


def _compared_by(compare: Callable[[Any, Any], Any], column: Array, value: Any) -> Vector:
    if isinstance(value, str) and "\0" in value:  # where NumPy would stop comparing
        return np.fromiter((compare(text, value) for text in column.tolist()), bool, len(column))
    return compare(column, value)


def _among(column: Array, values: list[Any]) -> Vector:
    if len(values) <= _FEW_VALUES:
        met = _compared_by(eq, column, values[0]) if values else np.zeros(len(column), bool)
        for value in values[1:]:
            met |= _compared_by(eq, column, value)
        return met
    if column.dtype == TEXT:
        return np.fromiter(map(set(values).__contains__, column), bool, len(column))
    if column.dtype.kind in "iu":
        bounds = np.iinfo(column.dtype)
        values = [value for value in values if isinstance(value, int) and bounds.min <= value <= bounds.max]
    return np.isin(column, np.array(values, column.dtype))
