"""Parquet, with the vectors in one list column or across numeric columns."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from itertools import accumulate, chain
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.entries import bytes_as_text, exact_integers
from hch_storage.sources.formats import arrow_lists
from hch_storage.sources.formats.arrow_lists import is_list, item_type, number_type, to_numpy
from hch_storage.sources.formats.parquet_columns import ParquetColumn, opened
from hch_storage.sources.formats.parquet_metadata import nullable
from hch_storage.sources.frames import LLAMAINDEX_METADATA
from hch_storage.sources.in_memory import InMemoryTable
from hch_storage.sources.inference.fields import Field, Kind
from hch_storage.sources.inference.metadata import from_array
from hch_storage.sources.refusals import check_width, listed, shown
from hch_storage.sources.text.cells import ELLIPSIS, is_absent, is_vector
from hch_storage.tables.columns import InMemoryColumn, read_all
from hch_storage.tables.table import Column, Nullable

_SAMPLE_ROWS, _SAMPLE_VALUES = 1000, 1 << 20
_FEW_ROWS = 16


class ParquetSheet:
    notes = ()

    def __init__(self, location: Location | InMemoryTable) -> None:
        self._location = location
        with (
            nullcontext(location.file) if isinstance(location, InMemoryTable) else opened(location, 1) as file
        ):
            self._schema, self._metadata = file.schema_arrow, file.metadata
        self._repeated = {name for name, count in Counter(self._schema.names).items() if count > 1}
        self._flaws = dict.fromkeys(self._repeated, "repeats a name, which two columns have")
        self._partitions: tuple[str, ...] = ()
        if isinstance(location, InMemoryTable):
            self._flaws |= location.flaws
            self._partitions = location.partitions
        groups = range(self._metadata.num_row_groups)
        self._group_rows = tuple(self._metadata.row_group(group).num_rows for group in groups)
        self._paths: dict[str, tuple[tuple[str, ...], Any]]
        self._paths = {column.name: ((column.name,), column.type) for column in self._schema}
        for column in self._schema:
            for name, path, arrow_type in arrow_lists.inner_lists(column.type, (column.name,)):
                self._paths.setdefault(name, (path, arrow_type))
        self._ranges = self._range_index()
        self.fields = self._fields()

    def columns(self, groups: Sequence[Sequence[Field]], values: Sequence[Field] = ()) -> list[Column]:
        for field in chain(*groups, values):
            self._check_usable(field.name)
        return [*map(self._matrix, groups), *map(self._entries, values)]

    def metadata(self, fields: Sequence[Field]) -> list[Nullable | None]:
        return list(map(self._nullable, fields))

    def _nullable(self, field: Field) -> Nullable | None:
        self._check_usable(field.name)
        title = f"{self._location}[{field}]"
        if field.name in self._ranges:
            return from_array(title, self._entries(field), self.row_count())
        (top, *within), arrow_type = self._paths[field.name]
        return nullable(title, replace(self._column([top], (), TEXT), within=tuple(within)), arrow_type)

    def including(self, names: Sequence[str]) -> "ParquetSheet":
        """With a field for each of these members of a struct."""
        sheet = copy(self)
        sheet.fields, sheet._paths = list(self.fields), dict(self._paths)
        members = {
            ".".join(path): (path, arrow_type)
            for column in (self._schema if names else ())
            for path, arrow_type in arrow_lists.members(column.type, (column.name,))
        }
        for name in names:
            if member := members.get(name) or members.get(f"{LLAMAINDEX_METADATA}.{name}"):
                sheet._paths[name] = member
                sheet.fields.append(Field(len(sheet.fields) + 1, name, "other", np.empty(0)))
        return sheet

    def row_count(self) -> int:
        return sum(self._group_rows)

    def _check_usable(self, name: str) -> None:
        if flaw := self._flaws.get(self._paths[name][0][0] if name in self._paths else name):
            raise InputError(
                f"{self._location}: the column {shown(name)} {flaw}."
                " Mend it, or choose others with --key, --id-column or --label-column."
            )

    def _range_index(self) -> dict[str, range]:
        """pandas keeps an evenly spaced index in the metadata alone."""
        for index in (self._schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index.get("kind") == "range":
                numbers, rows = range(index["start"], index["stop"], index["step"]), sum(self._group_rows)
                name = str(index["name"] or "__index_level_0__")
                if (
                    len(numbers) == rows
                    and name not in self._paths
                    and (index["name"] or numbers != range(rows))
                ):
                    return {name: numbers}
        return {}

    def _fields(self) -> list[Field]:
        kinds = {name: _kind(arrow_type) for name, (_, arrow_type) in self._paths.items()}
        kinds |= {path[0]: "other" for name, (path, _) in self._paths.items() if name != path[0]}
        check_width(self._location, sum(kind == "number" for kind in kinds.values()))
        rows = (
            _FEW_ROWS if "list" in kinds.values() else min(_SAMPLE_ROWS, _SAMPLE_VALUES // (len(kinds) or 1))
        )
        samples = {}
        scalars = [name for name, kind in kinds.items() if kind in ("number", "text")]
        if scalars := [name for name in scalars if name not in self._repeated]:
            for _, batch in self._column(scalars, (), TEXT).batches(
                0, min((rows, *self._group_rows[:1])), rows
            ):
                samples = {name: _sample(batch.column(name), kinds[name]) for name in scalars}
        index = (self._schema.pandas_metadata or {}).get("index_columns", ())
        fields = []
        for number, (name, kind) in enumerate(kinds.items(), 1):
            sample, arrow_type = samples.get(name, np.empty(0)), self._paths[name][1]
            if kind == "list" or (kind == "text" and _are_printed_lists(sample)):
                width = self._first_length(name)
                kind, sample = ("list", np.empty((0, width))) if width >= 0 else ("other", np.empty(0))
            nested = kind == "other" and arrow_lists.holds_float_lists(arrow_type)
            fields.append(Field(number, name, kind, sample, name in index, nested, name in self._partitions))
        for name, numbers in self._ranges.items():
            fields.append(Field(len(fields) + 1, name, "number", np.array(numbers[:rows], float), True))
        return fields

    def _lists(self, name: str, width: int, dtype: np.dtype) -> ParquetColumn:
        top, *within = self._paths[name][0]
        return replace(self._column([top], (width,), dtype), within=tuple(within))

    def _first_length(self, name: str) -> int:
        if self._paths[name][0][0] in self._repeated:
            self._check_usable(name)
        column = self._lists(name, 0, TEXT)
        for _, batch in column.batches(0, column.shape[0], _FEW_ROWS):
            if (lengths := column.lists(batch)[0]).any():
                return int(lengths[lengths != 0][0])
        return 0 if column.shape[0] else 1

    def _matrix(self, fields: Sequence[Field]) -> Column:
        names = [field.name for field in fields]
        if ranges := self._ranges.keys() & names:
            raise InputError(f"{self._location}: {listed(ranges)} is the index. Leave it out of --key.")
        dtype = np.result_type(*{number_type(self._paths[name][1]) for name in names})
        if dtype.kind != "f" and self._may_have_nulls([self._paths[name][0][0] for name in names]):
            dtype = np.dtype(np.float64)
        if fields[0].kind == "list":
            return self._lists(names[0], fields[0].sample.shape[1], dtype)
        return self._column(names, (len(names),), dtype)

    def _entries(self, field: Field) -> Column:
        if numbers := self._ranges.get(field.name):
            return InMemoryColumn(np.arange(numbers.start, numbers.stop, numbers.step))
        arrow_type = self._paths[field.name][1]
        if field.kind == "other":
            raise InputError(
                f"{self._location}: {field} holds {shown(str(arrow_type))}, not one"
                " number or text per row. Choose another with --label-column or --id-column, or pass none."
            )
        if getattr(item_type(arrow_type), "scale", None) == 0:  # decimals, which a float would round
            digits = read_all(self._column([field.name], (), TEXT))
            return InMemoryColumn(exact_integers([int(entry) for entry in digits]))
        column = self._column([field.name], (), number_type(arrow_type) if field.kind == "number" else TEXT)
        if "binary" in str(item_type(arrow_type)) and not hasattr(arrow_type, "storage_type"):
            return InMemoryColumn(bytes_as_text([bytes.fromhex(entry) for entry in read_all(column)]))
        # Reading them now reports a missing entry before any long work.
        return InMemoryColumn(read_all(column)) if self._may_have_nulls([field.name]) else column

    def _may_have_nulls(self, names: list[str]) -> bool:
        wanted = set(names)
        for leaf in range(self._metadata.num_columns):
            path = self._metadata.schema.column(leaf).path
            if not wanted.isdisjoint(accumulate(path.split("."), "{}.{}".format)):
                for group in range(len(self._group_rows)):
                    statistics = self._metadata.row_group(group).column(leaf).statistics
                    if statistics is None or statistics.null_count != 0:
                        return True
        return False

    def _column(self, names: list[str], row_shape: tuple[int, ...], dtype: np.dtype) -> ParquetColumn:
        return ParquetColumn(self._location, tuple(names), self._group_rows, row_shape, dtype)


def _kind(arrow_type: Any) -> Kind:
    from pyarrow import types

    inner, nested = item_type(arrow_type), is_list(arrow_type) or types.is_nested(arrow_type)
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    if any(is_kind(inner) for is_kind in numeric) and (nested or not hasattr(arrow_type, "storage_type")):
        return "list" if nested else "number"
    return "other" if nested or types.is_null(arrow_type) else "text"


def _sample(values: Any, kind: Kind) -> Array:
    if kind == "number":
        return to_numpy(values).astype(np.float64)
    try:
        cells = ["" if value is None else value for value in values.to_pylist()]
    except (ValueError, OverflowError, KeyError):  # such as a date beyond the year 9999
        cells = [""] * len(values)
    return np.array([cell if isinstance(cell, bytes) else str(cell) for cell in cells], object)


def _are_printed_lists(sample: Array) -> bool:
    present = [cell for cell in sample[:_FEW_ROWS] if not is_absent(cell)]
    return bool(present) and all(is_vector(cell) and ELLIPSIS not in cell for cell in present)
