"""Working out a text table's structure from its first lines: title, header, decimal mark and columns."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hch_core.errors import InputError
from hch_storage.sources.inference.fields import WIDEST_BOX, Field, Kind
from hch_storage.sources.inference.names import names_ids, names_labels, names_vectors
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.refusals import MAX_COLUMNS, NoRowsError, check_width, shown
from hch_storage.sources.text.cells import is_absent, is_vector, list_items
from hch_storage.sources.text.dialects import (
    SPACE,
    Delimited,
    Row,
    Words,
    chosen_delimiter,
    delimiter_beside_vector,
    find_delimiter,
    is_padded,
    usual_width,
)
from hch_storage.sources.text.headers import counts_columns, find_header
from hch_storage.sources.text.json_records import JsonRecords, is_json
from hch_storage.sources.text.lines import Lines
from hch_storage.sources.text.numbers import decimal_mark, is_missing, is_number, is_quantity, number
from hch_storage.sources.text.sheet import Body, TextSheet

T = TypeVar("T")

_SAMPLE_ROWS, _SAMPLE_CELLS, _SNIFFED_LINES = 1000, 100_000, 30
_SNIFFED_CHARACTERS = 1 << 18
_SPARE_COLUMNS = 64  # for labels, ids and the like, beside the widest vectors


def read_text(lines: Lines, options: ReadOptions, one_per_line: bool = False) -> TextSheet:
    """The table in `lines`. With `one_per_line`, spaces between words do not separate columns."""
    name = str(lines.stream.location)
    if is_json(lines, one_per_line):
        return _json_sheet(name, JsonRecords.of(lines, options.key, one_per_line))
    first = _leading((line for line in lines if line.strip()), len, _SNIFFED_LINES)
    if not first:
        raise NoRowsError(f"{name}: is empty. Copy or save it again.")
    widest = max(line.count(mark) for line in first for mark in ",;\t|")
    if widest > MAX_COLUMNS + _SPARE_COLUMNS:
        check_width(name, widest + 1)
    delimiter = chosen_delimiter(options)
    head = lines.text(_SNIFFED_CHARACTERS)
    delimiter = delimiter or delimiter_beside_vector(head)
    delimiter = delimiter or find_delimiter(first, name)
    if delimiter == SPACE and not options.delimiter:
        spaced = [line.split() for line in first]
        if one_per_line and not all(is_number(cell) for cells in spaced[1:] for cell in cells):
            delimiter = ""
        elif options.header != "yes" and (sheet := _word_sheet(name, lines, spaced)):
            return sheet
    return _delimited_sheet(name, Delimited(lines, delimiter, is_padded(head, delimiter)), options)


def _leading(items: Iterable[T], size: Callable[[T], int], most: int = _SAMPLE_ROWS) -> list[T]:
    """The first items: at most `most`, and fewer of large ones."""
    taken, total = [], 0
    for item in items:
        taken.append(item)
        total += size(item)
        if len(taken) == most or (total > _SAMPLE_CELLS and len(taken) >= 8) or total > 20 * _SAMPLE_CELLS:
            break
    return taken


def _cell_count(cells: Iterable[Any]) -> int:
    return sum(len(cell) if isinstance(cell, list) else 1 + len(str(cell)) // 32 for cell in cells)


def _json_sheet(name: str, rows: JsonRecords) -> TextSheet:
    rest = (record for _, record in rows.objects())
    records = _leading(rest, lambda record: _cell_count(record.values()))
    if not records:
        raise NoRowsError(f"{name}: is empty. Give a file that holds at least one vector.")
    fields = _json_fields(records)
    lists = [field for field in fields if field.kind == "list"]
    named = {field.kind for field in fields if names_vectors(field.name)}
    is_settled = "blank" not in named and any(field.sample.shape[1] > WIDEST_BOX for field in lists)
    if not (is_settled or "list" in named):
        known = {field.name for field in fields if field.kind != "blank"}
        for record in rest:  # the first rows may not have been embedded yet
            late = [cell for key, cell in record.items() if key not in known and not is_absent(cell)]
            if any(is_vector(cell) for cell in late):
                fields = _json_fields([*records, record])
                break
    rows = replace(rows, keys=tuple(field.name for field in fields))
    return TextSheet(Body(name, rows, 1, len(fields), unit="record" if rows.is_document else "line"), fields)


def _json_fields(records: list[dict[str, Any]]) -> list[Field]:
    keys = dict.fromkeys(key for record in records for key in record)
    columns = [[record.get(key) for record in records] for key in keys]
    return [
        _field(index + 1, key, column, _kind(key, column, typed=True), "")
        for index, (key, column) in enumerate(zip(keys, columns, strict=True))
    ]


def _word_sheet(name: str, lines: Lines, first: list[list[str]]) -> TextSheet | None:
    """GloVe text, or word2vec text with its line of counts; None for any other table."""
    width = usual_width(enumerate(first[1:] or first)) - 1
    counted = len(first[0]) == 2 and first[0][0].isdecimal() and first[0][1] == str(width) and width > 1
    words = [cells[0] for cells in first]
    is_glove = (
        all(map(is_number, first[0][1:]))
        and len(first[0]) > width > 0
        and not (width > 1 and counts_columns(first[0][1:]))
        and sum(not (is_number(word) or is_missing(word)) for word in words) > len(words) / 2
        and not all(word.startswith('"') for word in words)
        and len(set(words)) == len(words)
    )
    if not (counted or is_glove):
        return None
    check_width(name, width)
    rows = Words(lines, width)
    body = Body(name, rows, next(iter(rows))[0] + counted, width + 1)
    fields = [Field(1, "word", "text", np.empty(0))]
    fields += [Field(column + 2, "", "number", np.empty(0)) for column in range(width)]
    return TextSheet(body, fields, promised_rows=int(first[0][0]) if counted else None)


def _delimited_sheet(name: str, rows: Delimited, options: ReadOptions) -> TextSheet:
    sample: list[Row] = _leading(rows, lambda row: _cell_count(row[1]))
    header = find_header(name, sample, options)
    padding = [""] * len(header.names)
    table = [(cells + padding)[: len(padding)] for line, cells in sample if line >= header.first_line]
    if not table:
        raise NoRowsError(f"{name}: has a header and no rows. Give a file with data, or pass --header no.")
    columns = [list(column) for column in zip(*table, strict=True)]
    _add_late_vectors(columns, header.names, (cells for line, cells in rows if line > sample[-1][0]))
    kinds = [_kind(title, column, typed=False) for title, column in zip(header.names, columns, strict=True)]
    while len(kinds) > 1 and kinds[-1] == "blank" and not header.names[len(kinds) - 1]:
        kinds.pop()
    margin = next((index for index, kind in enumerate(kinds) if kind != "blank"), 0)
    # Inside the table, a column that is empty so far holds missing numbers.
    kinds[margin:] = ["number" if kind == "blank" else kind for kind in kinds[margin:]]
    measured = (
        cell
        for title, column, kind in zip(header.names, columns, kinds, strict=False)
        if kind == "number" and not (names_ids(title) or names_labels(title))
        for cell in column
        if is_number(cell)
    )
    decimal = options.decimal or _decimal(name, measured, rows.delimiter)
    fields = [
        _field(index + 1, title, column, kind, decimal)
        for index, (title, column, kind) in enumerate(zip(header.names, columns, kinds, strict=False))
    ]
    if any(header.names) and not header.names[margin]:
        fields[margin] = replace(fields[margin], is_index=True)
    return TextSheet(
        Body(name, rows, header.first_line, len(fields), decimal), fields, header.notes, may_end_in_total=True
    )


def _add_late_vectors(columns: list[list[str]], names: list[str], rest: Iterable[list[str]]) -> None:
    """Give each named column that is empty so far its first list, if its first value is one."""
    empty = {index for index, column in enumerate(columns) if names[index] and all(map(is_absent, column))}
    for cells in rest if empty else ():
        for index in [index for index in empty if index < len(cells) and not is_absent(cells[index])]:
            empty.remove(index)
            if list_items(cells[index]):
                columns[index].append(cells[index])
        if not empty:
            return


def _decimal(name: str, cells: Iterable[str], delimiter: str) -> str:
    mark, doubtful = decimal_mark(cells, points_may_group=delimiter == ";")
    if doubtful:
        raise InputError(
            f"{name}: {shown(doubtful)!r} may be a fraction, or thousands."
            " Name the decimal mark with --decimal ',' or --decimal '.'."
        )
    return mark


def _kind(name: str, cells: list[Any], typed: bool) -> Kind:
    """What most of a column's cells are, so that one slip among numbers is an error and not text."""
    if names_ids(name) and _are_text_ids(name, cells, typed):
        return "text"
    present = [cell for cell in cells if not is_missing(cell)]
    if not present:
        return "number" if any(str(cell or "").strip() for cell in cells) else "blank"
    first = next((cell for cell in present if not is_absent(cell)), None)
    if first is None:
        return "blank" if typed else "text"
    is_marked = list_items(first, bare=False) is not None
    if is_vector(first) and (is_marked or all(is_absent(cell) or is_vector(cell) for cell in present[:8])):
        return "list"
    if typed and is_marked:
        return "other"
    numbers = sum(is_quantity(cell) for cell in present)
    if typed and all(isinstance(cell, str) and re.fullmatch(r"\d+", cell) for cell in present):
        return "text"
    return "number" if numbers >= len(present) / 2 else "text"


def _are_text_ids(name: str, cells: list[Any], typed: bool) -> bool:
    """Whether a column named as ids are holds text, though that may look like a list, a number or a gap."""
    texts = [cell for cell in cells if isinstance(cell, str) and cell]
    if len(texts) == len(cells) and all(map(is_missing, texts)):
        return True
    return name.lower() == "id" and any(typed or not (is_number(text) or is_missing(text)) for text in texts)


def _field(position: int, name: str, cells: list[Any], kind: Kind, decimal: str) -> Field:
    if kind == "list":
        first = next(list_items(cell) or [] for cell in cells if not is_absent(cell))
        sample = np.empty((0, len(first)))
    elif kind in ("text", "other"):
        sample = np.array(["" if cell is None else str(cell).strip() for cell in cells], object)
    else:
        sample = np.array([_number_or_nan(cell, decimal) for cell in cells])
    return Field(position, name, kind, sample)


def _number_or_nan(cell: Any, decimal: str) -> float:
    try:
        return number(cell, decimal)
    except (ValueError, TypeError, OverflowError):
        return math.nan
