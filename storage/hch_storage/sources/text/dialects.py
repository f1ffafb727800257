"""Cutting lines into cells, and finding out what separates them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from hch_core.errors import InputError
from hch_storage.sources.inference.names import names_ids
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.text.cells import are_numbers, list_items
from hch_storage.sources.text.lines import MAX_LINE_CHARACTERS, Lines
from hch_storage.sources.text.numbers import is_missing, is_number

Row: TypeAlias = tuple[int, list[Any]]  # the number of the line that it ends on, and its cells

SPACE = " "
COMMENT_MARKS = ("#", "//")
_DELIMITERS = ("\t", ";", "|", ",", SPACE)
_ROWS_JUDGED = 30
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_QUOTED = re.compile(r'"([^"]*(?:""[^"]*)*)"')


@dataclass(frozen=True)
class Delimited:
    """Cells between delimiters, quoted as in CSV. Without a delimiter, each line is one cell."""

    lines: Lines
    delimiter: str
    padded: bool  # whether the spaces around a delimiter are layout, and no part of a cell

    def __iter__(self) -> Iterator[Row]:
        lines = (_unpadded(line, self.delimiter) for line in self.lines) if self.padded else self.lines
        for line, cells in split(lines, self.delimiter, self.lines.stream.location, self.padded):
            if any(map(str.strip, cells)):
                yield line, cells


@dataclass(frozen=True)
class Words:
    """A word and `width` numbers to a line. Nothing is quoted, and a word may hold spaces."""

    lines: Lines
    width: int

    def __iter__(self) -> Iterator[Row]:
        for line, text in enumerate(self.lines, 1):
            if text.isspace():
                continue
            cells = re.split("[ \t]+", text.strip(" \t\r\n"))
            extra = len(cells) - self.width
            if extra > 1 and not is_number(cells[extra - 1]):
                cells[:extra] = [SPACE.join(cells[:extra])]
            yield line, cells


def chosen_delimiter(options: ReadOptions) -> str | None:
    return {"tab": "\t", "space": SPACE}.get(options.delimiter or "", options.delimiter)


def split(lines: Iterable[str], delimiter: str, name: object, padded: bool = True) -> Iterator[Row]:
    if delimiter in ("", SPACE):
        for line, text in enumerate(lines, 1):
            yield line, _spaced(text) if delimiter else [_unquoted(text.rstrip("\r\n"))]
        return
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{name}: line {reader.line_num:,} is malformed ({error}). Check its quotes."
        ) from None


def _spaced(text: str) -> list[str]:
    if '"' not in text:
        return text.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _QUOTED_OR_BARE.findall(text)]


def _unquoted(text: str) -> str:
    quoted = _QUOTED.fullmatch(text.strip())
    return quoted[1].replace('""', '"') if quoted else text


def is_padded(head: str, delimiter: str) -> bool:
    """Whether a table that starts so has spaces before its quotes, or around the numbers of most rows."""
    if delimiter in ("", SPACE):
        return False
    lines = _QUOTED.sub('""', head).split("\n")
    rows = [line.split(delimiter) for line in lines[:_ROWS_JUDGED]]
    if any(cell.startswith(SPACE) and cell.strip() == '""' for cells in rows for cell in cells):
        return True
    numbers = [[cell for cell in cells if is_number(cell)] for cells in rows]
    measured = [cells for cells in numbers if len(cells) > 1]  # a lone number may be an id
    spaced = [any(cell != cell.strip(SPACE) for cell in cells[1:]) for cells in measured]
    return sum(spaced) > len(spaced) / 2


def _unpadded(line: str, delimiter: str) -> str:
    """Without the spaces around its cells. Those within quotes stay."""
    text = line.rstrip("\r\n")
    parts = text.strip(SPACE).split('"')
    for outside in range(0, len(parts), 2):
        parts[outside] = delimiter.join(re.split(f" *{re.escape(delimiter)} *", parts[outside]))
    return '"'.join(parts) + line[len(text) :]


def usual_width(rows: Iterable[Row]) -> int:
    """The number of cells in most rows that have a number, or else in most rows; the larger on a tie."""
    widths = [(len(cells), any(map(is_number, cells))) for _, cells in rows]
    counts = Counter(width for width, numeric in widths if numeric) or Counter(width for width, _ in widths)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def delimiter_beside_vector(text: str) -> str | None:
    """The delimiter next to the first quoted vector in `text`, which may run over many lines."""
    for quoted in _QUOTED.finditer(text):
        if len(items := list_items(quoted[1]) or []) > 1 and are_numbers(items):
            before, after = text[: quoted.start()], text[quoted.end() :]
            sides = (before.rstrip(SPACE)[-1:], after.lstrip(SPACE)[:1])
            if mark := next((side for side in sides if side in _DELIMITERS), None):
                return mark
            return "," if set(sides) <= {"", "\n"} else None
    return None


def find_delimiter(lines: list[str], name: object) -> str:
    """The delimiter that leaves the most text in numbers; empty if the lines are a single column."""
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [row for row in split(lines, delimiter, name) if any(map(str.strip, row[1]))]
        width = usual_width(rows)
        regular = [cells for _, cells in rows if len(cells) == width]
        if delimiter != SPACE and width > 1 and len(regular) == len(rows) and _has_id_title(regular[0]):
            return delimiter  # whatever other delimiters the ids hold
        if width > 1 and len(regular) >= len(rows) / 2:
            bare = _may_part_runs(delimiter, rows, width)
            scores[delimiter] = sum(_numeric_length(cell, bare) for cells in regular for cell in cells)
            if not scores[delimiter] and (delimiter == SPACE or len(regular) < len(rows)):
                del scores[delimiter]
    best = max(scores, key=lambda delimiter: scores[delimiter], default="")
    if not best and any(map(is_number, re.split(r"[\s,;]+", " ".join(lines[-3:])))):
        return next((mark for mark in _DELIMITERS[:-1] if all(mark in line for line in lines)), "")
    return best


def _has_id_title(cells: list[str]) -> bool:
    """Whether a row is a header: only names, each a single word, and one of them for the ids."""
    are_names = all(re.fullmatch(r"\w*", cell) and not is_number(cell) for cell in cells)
    return are_names and any(map(names_ids, cells))


def _may_part_runs(delimiter: str, rows: list[Row], width: int) -> bool:
    """Whether a cell between such delimiters may be a run of numbers: a line of names must agree.

    Without one, a whole number before fractions is the end of an id, as in `doc|7,0.1,0.2`.
    """
    if titles := [len(cells) for _, cells in rows if not any(map(_numeric_length, cells))]:
        return delimiter != SPACE and width in titles
    runs = [items for _, cells in rows for cell in cells if (items := list_items(cell))]
    starts, rest = (
        "." in "".join(item for run in runs for item in run[part]) for part in (slice(1), slice(2))
    )
    return delimiter == "\t" or (delimiter != SPACE and starts == rest)


def _numeric_length(cell: str, bare: bool = True) -> int:
    items = list_items(cell, bare) or [cell.strip()]
    spaced = len(items) == 1 and SPACE in items[0]  # "1 234" is two numbers sooner than one
    return 0 if spaced else sum(len(i) for i in items if (is_number(i) and i[-1] != ",") or is_missing(i))
