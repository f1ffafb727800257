"""A text table whose structure is known, read as columns."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_storage.sources.inference.fields import Field
from hch_storage.sources.refusals import check_width, reading, shown, truncated
from hch_storage.sources.text.cells import ELLIPSIS, is_absent, list_items
from hch_storage.sources.text.dialects import Row
from hch_storage.sources.text.json_records import JsonRecords
from hch_storage.sources.text.lines import UNDECODED
from hch_storage.sources.text.numbers import is_int64, is_missing, is_number, number
from hch_storage.sources.text.values import from_cells, from_json
from hch_storage.tables.columns import InMemoryColumn, piece_spans
from hch_storage.tables.table import Cells, Column, Nullable

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_WHOLE_FLOAT = re.compile(r"-?[0-9]{1,15}\.0+|-?[0-9]\.[0-9]+e\+(0[0-9]|1[0-4])")
_TOTAL = re.compile(r"(Grand )?Totals?:?|TOTALS?:?|Sum:?|Average:?")
_BATCH = 1 << 16


@dataclass(frozen=True)
class Body:
    """The rows below a table's title and header, each of `width` cells."""

    name: str
    rows: Iterable[Row]
    first_line: int
    width: int
    decimal: str = ""
    unit: str = "line"  # what the rows' numbers count

    def __iter__(self) -> Iterator[Row]:
        for line, cells in self.rows:
            if line >= self.first_line:
                yield line, cells if len(cells) == self.width else self._fitted(line, cells)

    def _fitted(self, line: int, cells: list[Any]) -> list[Any]:
        if len(cells) < self.width or any(map(str.strip, cells[self.width :])):
            raise InputError(
                f"{self.name}: line {line:,} has {len(cells):,} cells, and the table has {self.width:,}"
                " columns. Mend or remove that line; the file may be truncated, or need --delimiter."
            )
        return cells[: self.width]

    def numbers(self, line: int, cells: list[Any]) -> list[float]:
        if self.decimal != ",":
            with suppress(ValueError, TypeError, OverflowError):
                return list(map(float, cells))
        return [self._number(line, cell) for cell in cells]

    def _number(self, line: int, cell: Any) -> float:
        try:
            return number(cell, self.decimal)
        except (ValueError, TypeError, OverflowError):
            remedy = "Use one decimal mark, and name it with --decimal" if is_number(cell) else "Mend it"
            raise InputError(
                f"{self.name}: {self.unit} {line:,} holds {shown(str(cell))!r} where a number belongs."
                f" {remedy}, or choose other columns with --key."
            ) from None


@dataclass(frozen=True)
class _Matrix:
    body: Body
    indices: tuple[int, ...]
    is_list: bool
    shape: tuple[int, ...]
    dtype = np.dtype(np.float64)
    seekable = False

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        with reading(self.body.name):
            rows = islice(self.body, start, None)
            for span in piece_spans(self, start, stop):
                piece, filled = np.empty((span.stop - span.start, self.shape[1])), 0
                for line, cells in islice(rows, len(piece)):
                    piece[filled] = self.body.numbers(line, self._cells(line, cells))
                    filled += 1
                if filled < len(piece):
                    raise EOFError("it has lost lines since it was opened")
                yield piece

    def _cells(self, line: int, cells: list[Any]) -> list[Any]:
        if not self.is_list:
            return [cells[index] for index in self.indices]
        cell = cells[self.indices[0]]
        items = list_items(cell) or ([None] * self.shape[1] if is_absent(cell) else [])
        if isinstance(cell, str) and ELLIPSIS in cell:
            raise InputError(
                f"{self.body.name}: {self.body.unit} {line:,} has '...' in place of the values that were left"
                " out when the vector was printed. Save it again after tolist(), or as Parquet."
            )
        if len(items) != self.shape[1]:
            raise InputError(
                f"{self.body.name}: {self.body.unit} {line:,} has a list of {len(items):,} values, and the"
                f" first has {self.shape[1]:,}. Save lists of one length."
            )
        return items


@dataclass(frozen=True)
class TextSheet:
    body: Body
    fields: Sequence[Field]
    notes: tuple[str, ...] = ()
    promised_rows: int | None = None
    may_end_in_total: bool = False  # as spreadsheets do
    ids: Field | None = None  # the column whose cells are kept as they are written
    text_ids: bool = False  # even if all are numbers

    def columns(self, groups: Sequence[Sequence[Field]], values: Sequence[Field] = ()) -> list[Column]:
        """One pass counts the rows and collects `values`. The matrices are parsed when they are read."""
        batches: list[list[Array]] = [[] for _ in values]
        indices, count = [field.number - 1 for field in values], 0
        rows = ((line, [cells[index] for index in indices]) for line, cells in self._data_rows())
        while batch := list(islice(rows, _BATCH)):
            count += len(batch)
            for position, field in enumerate(values):
                texts = [self._entry(line, cells[position], field) for line, cells in batch]
                batches[position].append(np.array(texts, TEXT))
        self._check_count(count)
        entries = (np.concatenate([np.empty(0, TEXT), *parts]) for parts in batches)
        return [
            *(self._matrix(group, count) for group in groups),
            *(
                InMemoryColumn(self._typed(texts, field))
                for texts, field in zip(entries, values, strict=True)
            ),
        ]

    def including(self, names: Sequence[str]) -> "TextSheet":
        """With a field for each of these keys of JSON that only later records have."""
        rows = self.body.rows
        if not (isinstance(rows, JsonRecords) and names):
            return self
        wanted, keys = {name.casefold() for name in names}, dict.fromkeys(rows.keys)
        for _, record in replace(rows, keys=(*rows.keys, *names)).objects():
            keys.update((key, None) for key in record if key.casefold() in wanted)
            if len(keys) == len(rows.keys) + len(wanted):
                break
        late = list(enumerate(keys, 1))[len(rows.keys) :]
        fields = [*self.fields, *(Field(number, key, "blank", np.empty(0)) for number, key in late)]
        body = replace(self.body, rows=replace(rows, keys=tuple(keys)), width=len(keys))
        return replace(self, body=body, fields=fields)

    def row_count(self) -> int:
        return sum(1 for _ in self.body)

    def metadata(self, fields: Sequence[Field]) -> list[Nullable | None]:
        """One pass collects them all."""
        columns: list[list[Any]] = [[] for _ in fields]
        for line, cells in self.body if fields else ():
            for column, field in zip(columns, fields, strict=True):
                column.append(cell := cells[field.number - 1])
                if isinstance(cell, str):
                    self._check_decoded(line, cell)
        if isinstance(self.body.rows, JsonRecords):
            names = (f"{self.body.name}[{field}]" for field in fields)
            return list(map(from_json, names, columns))
        return [from_cells(np.array(cells, TEXT), Cells(self.body.decimal)) for cells in columns]

    def _data_rows(self) -> Iterator[Row]:
        line, cells = 0, [""]
        for line, cells in self.body:
            yield line, cells
        if self.may_end_in_total and len(cells) > 2 and _TOTAL.fullmatch(cells[0].strip()):
            raise InputError(
                f"{self.body.name}: line {line:,} starts with {cells[0].strip()!r}, as a summary of the other"
                " rows does. Remove it, or move it up if it is data."
            )

    def _matrix(self, fields: Sequence[Field], count: int) -> Column:
        is_list = fields[0].kind == "list"
        width = fields[0].sample.shape[1] if is_list else len(fields)
        check_width(self.body.name, width)
        return _Matrix(self.body, tuple(field.number - 1 for field in fields), is_list, (count, width))

    def _check_count(self, count: int) -> None:
        if self.promised_rows is None or count == self.promised_rows:
            return
        if count < self.promised_rows:
            raise truncated(self.body.name, self.promised_rows, count, "words")
        raise InputError(
            f"{self.body.name}: holds {count:,} words, but its first line says {self.promised_rows:,}."
            " Correct or remove that line."
        )

    def _entry(self, line: int, cell: Any, field: Field) -> str:
        text = "" if cell is None else str(cell)
        if field is not self.ids:
            text = text.strip() or text.strip(" \t")
        is_empty = is_missing(cell) and (self._is_numeric(field) or not isinstance(cell, str))
        if not text or isinstance(cell, list) or is_empty:
            raise InputError(
                f"{self.body.name}: {self.body.unit} {line:,} has no single value in {field}."
                " Fill it in, or do without: --label-column none, --id-column none."
            )
        self._check_decoded(line, text)
        return text

    def _check_decoded(self, line: int, text: str) -> None:
        if UNDECODED.search(text):
            raw = text.encode(errors="replace").decode()
            raise InputError(
                f"{self.body.name}: {self.body.unit} {line:,} holds {shown(raw)!r}, which is in another"
                " encoding. Name it with --encoding, such as cp1252, or save the file as UTF-8."
            )

    def _is_numeric(self, field: Field) -> bool:
        return field.kind == "number" and not (field is self.ids and self.text_ids)

    def _typed(self, texts: Array, field: Field) -> Array:
        """Whole numbers as int64. Anything that this would alter, such as 007, stays text."""
        if not self._is_numeric(field):
            return texts
        if field is self.ids:
            return typed_ids(texts)
        if all(map(_INTEGER.fullmatch, texts)):
            return texts.astype(np.int64)
        if all(_WHOLE_FLOAT.fullmatch(text) or _INTEGER.fullmatch(text) for text in texts):
            return texts.astype(np.float64)
        return texts


def typed_ids(texts: Array) -> Array:
    """As int64 if each is such a number, written plainly or, throughout, as a float; else as they are."""
    if all(map(is_int64, texts)):
        return texts.astype(np.int64)
    if all(map(_WHOLE_FLOAT.fullmatch, texts)):
        numbers = texts.astype(np.float64)
        if (numbers % 1 == 0).all() and len(np.unique(numbers)) == len(set(texts.tolist())):
            return numbers.astype(np.int64)
    return texts
