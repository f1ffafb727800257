"""A list of ids that the user gives: in a file, one to a line or in any input format, or as values."""

import csv
import gzip
import io
import os
from contextlib import suppress
from typing import Any

import numpy as np

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_pipeline.inputs.opening import first_that_opens
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.search.ids import as_ids
from hch_storage.sources.detection import suffix_of
from hch_storage.sources.opening import open_ids
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.refusals import reading
from hch_storage.sources.text.lines import encoding_of
from hch_storage.tables.columns import read_all
from hch_storage.tables.table import Wanted

_TEXT_SUFFIXES = ("", ".txt", ".ids", ".lst", ".list", ".csv", ".tsv", ".json")


def listed_ids(name: str, given: Any, dtype: np.dtype, options: ReadOptions) -> Array:
    """As ids of that type. A string or path names a file; anything else is the ids themselves."""
    if not isinstance(given, str | os.PathLike | Location):
        return as_ids(name, given, dtype)
    with storage_faults(location := Location.of(given)):
        lines = _lines(location, options)
        ids = as_ids(str(location), _column(location, options) if lines is None else lines, dtype)
    if len(ids) > 2 and set(map(str, np.unique(ids).tolist())) <= {"0", "1", "False", "True"}:
        raise InputError(
            f"{location}: looks like a mask, with only 0 and 1. Give the ids of the rows that it marks."
        )
    return ids


def _lines(location: Location, options: ReadOptions) -> list[str] | None:
    """None unless the file is text with one column, or with one headed `id`. Ids stay as they are written."""
    if (rows := _cells(location, options.encoding)) is None or rows in ([], [["[]"]]):
        return None if rows is None else []
    first, heads = rows[0], [options.id_column] if options.id_column in rows[0] else ["id", "ids"]
    if places := [place for place, cell in enumerate(first) if cell in heads or cell.lower() in heads]:
        return [row[places[0]] for row in rows[1:] if len(row) > places[0] and row[places[0]]]
    if any(any(row[1:]) for row in rows) or suffix_of(location.name) == ".json":
        return None
    if first[0] == "0" and len(rows) > 1 and suffix_of(location.name) == ".csv":
        if options.header is None:
            raise InputError(
                f"{location}: its first line, 0, may be an id, or the header that pandas writes. "
                "Pass --header yes or no, or head the column `id`."
            )
        rows = rows[options.header == "yes" :]
    return [row[0] for row in rows]


def _cells(location: Location, encoding: str | None) -> list[list[str]] | None:
    """The rows that are not blank, if the file is plain text."""
    suffix = suffix_of(location.name)
    if suffix not in _TEXT_SUFFIXES or not location.exists() or location.is_folder():
        return None
    with reading(location):
        data = location.read()
        data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
    if (encoding := encoding_of(data[:4096], encoding)) is None:
        return None
    try:
        text = io.StringIO(data.decode(encoding).lstrip("\ufeff"), newline=None)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{location}: is not {encoding} ({error.reason}). Name its encoding with --encoding."
        ) from None
    delimiter = ";" if b";" in data[:200] and b"," not in data[:200] else ","
    rows = csv.reader(text, delimiter=delimiter) if suffix == ".csv" else (line.split("\t") for line in text)
    return [cells for row in rows if any(cells := [cell.strip() for cell in row])]


def _column(location: Location, options: ReadOptions) -> Array:
    """The ids of a source of vectors, or else the file's own column of them.

    The options may be meant for another of the command's files, so it is tried without them too.
    """
    plain = ReadOptions(encoding=options.encoding)
    with suppress(InputError):
        if ids := first_that_opens(location.url, Wanted((), False), options, plain).rows.ids:
            return read_all(ids)
    with suppress(InputError):
        return read_all(open_ids(location, options, None))
    try:
        return read_all(open_ids(location, plain, None))
    except InputError as error:
        raise InputError(
            f"{str(error).partition('. ')[0]}. Give one id to a line, or a column of them named id."
        ) from None
