"""Text files of ids: one to a line, or a column headed `id`. No id is split or trimmed."""

import csv
import gzip
import io
import json
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from hch_core.arrays import TEXT
from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.detection import suffix_of
from hch_storage.sources.inference.fields import WIDEST_BOX
from hch_storage.sources.inference.names import names_ids
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.refusals import reading, shown
from hch_storage.sources.text.apostrophes import without_apostrophe
from hch_storage.sources.text.cells import is_vector
from hch_storage.sources.text.dialects import chosen_delimiter
from hch_storage.sources.text.lines import MAX_LINE_CHARACTERS, encoding_of
from hch_storage.sources.text.numbers import is_int64, is_number
from hch_storage.sources.text.sheet import typed_ids
from hch_storage.tables.columns import InMemoryColumn, Joined
from hch_storage.tables.table import Readable

HIT_COLUMNS = frozenset({"query", "rank", "id", "distance"})

_SUFFIXES = ("", ".txt", ".ids", ".lst", ".list", ".csv", ".tsv", ".json")
_OWN_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_DELIMITERS = (",", "\t", ";", "|")
_FENCED = re.compile(r"```\w*\r?\n(.*\n)```\s*", re.DOTALL)  # as it is copied from Markdown
_COMMENTS = re.compile(r"\A(\s*(#|//).*)+")
_HEAD_LINES = 8  # among which a table's header may stand, below its title


@dataclass(frozen=True)
class IdList:
    ids: Any  # a list or an array
    are_hits: bool = False  # HCH wrote them


def read_id_list(location: Location, options: ReadOptions) -> IdList | None:
    """None for a file that is not text, or whose column of ids takes the readers of tables to find."""
    text = _text(location, options.encoding)
    if text is None:
        return None
    if suffix_of(location.name) == ".json":
        return _json_list(text)
    file = _IdFile(location, text, options).below_title()
    found = file.headed_column() or file.only_column()
    if found and not found.are_hits:
        _warn_of_spaces(location, found.ids)
    return found


def ids_for_rows(files: Sequence[Readable], options: ReadOptions, rows: int | None) -> Joined | None:
    """The ids in these files, if they are plain lists with one id for each of so many rows."""
    if rows is None:
        return None
    parts = []
    for file in files:
        found = read_id_list(file, options) if isinstance(file, Location) else None
        values = found.ids if found else []
        is_quoted = all(str(value).startswith('"') for value in values)  # as R writes a list
        if is_quoted or "" in values:
            return None
        texts = np.array(list(map(str, values)), TEXT)
        are_strings = suffix_of(file.name) == ".json" and any(isinstance(value, str) for value in values)
        parts.append(texts if are_strings else typed_ids(texts))
    return Joined(tuple(map(InMemoryColumn, parts))) if sum(map(len, parts)) == rows else None


def _text(location: Location, declared: str | None) -> str | None:
    if suffix_of(location.name) not in _SUFFIXES or not location.exists() or location.is_folder():
        return None
    with reading(location):
        data = location.read()
        data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
    encoding = encoding_of(data[:4096], declared)
    try:
        text = data.decode(encoding or "utf-8")  # an id may hold the control characters that hint at binary
    except UnicodeDecodeError as error:
        if encoding is None:
            return None
        raise InputError(
            f"{location}: is not {encoding} ({error.reason}). Name its encoding with --encoding."
        ) from None
    if text.endswith("\n\x1a"):  # the end mark of DOS
        text = text[:-1]
    text = text.removeprefix("\ufeff")
    return fenced[1] if (fenced := _FENCED.fullmatch(text)) else text


def _warn_of_spaces(location: Location, ids: list[str]) -> None:
    if spaced := [each for each in ids if each.strip() not in (each, "") and not is_int64(each.strip())]:
        logging.getLogger("hch").warning(
            f"{location}: {len(spaced):,} id(s) start or end with a space, such as {shown(spaced[0])!r}. "
            "The spaces count as part of the id."
        )


def _json_list(text: str) -> IdList | None:
    with suppress(ValueError):
        values = json.loads(_COMMENTS.sub("", text))
        if isinstance(values, list) and all(type(value) in (str, int) for value in values):
            return IdList(values)
    return None


@dataclass(frozen=True)
class _IdFile:
    location: Location
    text: str
    options: ReadOptions

    @property
    def _own_delimiter(self) -> str | None:
        """The one that the file's extension promises, along with quotes as in CSV."""
        return _OWN_DELIMITERS.get(suffix_of(self.location.name))

    def below_title(self) -> "_IdFile":
        """The file from its header on, if comments, or a title and an empty row, stand above that."""
        head = list(islice(io.StringIO(self.text, newline=""), _HEAD_LINES))
        for number, line in enumerate(head if self._own_delimiter else ()):
            above = head[:number]
            if self._id_column(re.split(r"[,;|\t]", line.replace('"', ""))) is None:
                continue
            is_apart = bool(above) and not above[-1].strip(',;|\t\r\n" ')
            if is_apart or all(each.lstrip('"').startswith(("# ", "// ", "sep=")) for each in above):
                return replace(self, text=self.text[sum(map(len, above)) :])
        return self

    def headed_column(self) -> IdList | None:
        """From a table of several columns whose first line names that of the ids."""
        head = self._lines(_HEAD_LINES)
        expected = {chosen_delimiter(self.options), "\t", *(",;" if self._own_delimiter else "")}
        for delimiter in filter(None, (chosen_delimiter(self.options), *_DELIMITERS)):
            names = _cells(head[0], delimiter) if head else []
            column = self._id_column(names)
            if len(names) == 1 or column is None:
                continue
            is_expected = delimiter in expected
            if is_expected or _heads(names, [_cells(line, delimiter) for line in head[1:]]):
                return self._column(delimiter, names, column)
        return None

    def only_column(self) -> IdList | None:
        """From a file of one column, with or without a header."""
        lines = self._lines()
        if not lines:
            return IdList([])
        is_headed = self._id_column([lines[0].strip().strip('"')]) is not None
        if not is_headed and self._is_table(lines):
            return None
        if delimiter := self._own_delimiter:
            rows = self._rows(delimiter)
            if is_headed:
                lines = [delimiter.join(cells) for cells in rows]
            elif any(any(cells[1:]) for cells in rows):
                return None
            else:
                lines = [cells[0] for cells in rows if cells[0] or len(cells) == 1]
        if is_headed:
            return IdList(lines if self.options.header == "no" else lines[1:])
        self._warn_of_columns(lines)
        return IdList(lines[1:] if lines and self._has_other_header(lines) else lines)

    def _id_column(self, names: list[str]) -> int | None:
        names = [name.strip() for name in names]
        if self.options.id_column in names:
            return names.index(self.options.id_column)
        return next((column for column, name in enumerate(names) if name.lower() in ("id", "ids")), None)

    def _column(self, delimiter: str, names: list[str], column: int) -> IdList:
        padded = all(name.startswith(" ") for name in names[1:])
        rows = self._rows(delimiter, padded)[1:]
        if ragged := next((cells for cells in rows if any(map(str.strip, cells[len(names) :]))), None):
            raise InputError(
                f"{self.location}: the row of {ragged[0]!r} has {len(ragged):,} cells, and the header has"
                f" {len(names):,}. Put quotes around a cell that holds {delimiter!r}."
            )
        ids = [cells[column] for cells in rows if len(cells) > column and any(map(str.strip, cells))]
        if padded and all(name.endswith(" ") for name in names[:-1]):  # the columns are aligned
            ids = [each.rstrip(" ") for each in ids]
        if HIT_COLUMNS.issubset(name.strip().lower() for name in names):
            return IdList(list(map(without_apostrophe, ids)), are_hits=True)
        return IdList(list(filter(None, ids)))

    def _is_table(self, lines: list[str]) -> bool:
        """Whether the user, a header or the vectors in it show that the lines are several columns."""
        chosen = chosen_delimiter(self.options)
        if chosen and chosen != self._own_delimiter and all(chosen in line for line in lines):
            return True
        for delimiter in _DELIMITERS:
            rows = [_cells(line, delimiter) for line in lines[: 2 * _HEAD_LINES]]
            last = _cells(lines[-1], delimiter)
            has_vectors = sum(map(is_number, last)) > WIDEST_BOX or any(map(is_vector, last))
            if len(last) > 1 and has_vectors:
                return True
            if any(_heads(names, rows[line + 1 :]) for line, names in enumerate(rows[:_HEAD_LINES])):
                return True
        return False

    def _has_other_header(self, lines: list[str]) -> bool:
        """A name such as doc_id above numbers, or the 0 that pandas writes."""
        if len(lines) == 1:
            return False
        if lines[0] != "0" or self._own_delimiter != ",":
            return _is_title(lines[0]) and all(map(is_int64, lines[1:]))
        if self.options.header is None:
            raise InputError(
                f"{self.location}: its first line, 0, may be an id, or the header that pandas writes. "
                "Pass --header yes or no, or head the column `id`."
            )
        return self.options.header == "yes"

    def _warn_of_columns(self, lines: list[str]) -> None:
        for mark in ("\t", ";") if lines else ():
            if all(mark in line for line in lines):
                logging.getLogger("hch").warning(
                    f"{self.location}: each line is taken as one id, though all hold {mark!r}. "
                    "If they are columns, head that of the ids `id`."
                )

    def _lines(self, most: int | None = None) -> list[str]:
        """Those that are not empty."""
        lines = (line.removesuffix("\n") for line in io.StringIO(self.text, newline=None))
        return list(islice(filter(None, lines), most))

    def _rows(self, delimiter: str, padded: bool = False) -> list[list[str]]:
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
        lines = io.StringIO(self.text, newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, strict=not padded)
        try:
            return list(filter(None, reader))
        except csv.Error as error:
            raise InputError(
                f"{self.location}: line {reader.line_num:,} is malformed ({error}). Check its quotes, or"
                " give one id to a line in a .txt file, where quotes mean nothing."
            ) from None


def _cells(line: str, delimiter: str) -> list[str]:
    """Of one line, to judge the file by."""
    return [cell.replace('"', "") for cell in next(csv.reader([line[:100_000]], delimiter=delimiter))]


def _is_title(cell: str) -> bool:
    """Whether a cell is a name for a column of ids, as doc_id is and id7 is not."""
    return names_ids(cell) and not any(map(str.isdigit, cell))


def _heads(names: list[str], below: list[list[str]]) -> bool:
    """Whether a line is the header of the rows below, and not an id such as `url|a` above `url|b`."""
    below = [cells for cells in below if any(map(str.strip, cells))]
    if len(names) == 1 or not below or any(len(cells) != len(names) for cells in below):
        return False
    return any(_is_title(name) and name != cell for name, cell in zip(names, below[0], strict=True))
