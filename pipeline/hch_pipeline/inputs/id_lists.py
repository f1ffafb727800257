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
from hch_storage.read_options import ReadOptions
from hch_storage.searching.ids import as_ids
from hch_storage.sources import read_all
from hch_storage.sources.detection import suffix_of
from hch_storage.sources.opening import open_ids
from hch_storage.sources.refusals import reading
from hch_storage.sources.table import Wanted
from hch_storage.sources.text.lines import encoding_of

_LINE_SUFFIXES = ("", ".txt", ".ids", ".lst", ".list", ".csv", ".tsv")


def listed_ids(name: str, given: Any, dtype: np.dtype, options: ReadOptions) -> Array:
    """As ids of that type. A string or path names a file; anything else is the ids themselves."""
    if not isinstance(given, str | os.PathLike | Location):
        return as_ids(name, given, dtype)
    with storage_faults(location := Location.of(given)):
        lines = None if options.id_column else _lines(location, options.encoding)
        return as_ids(str(location), _column(location, options) if lines is None else lines, dtype)


def _lines(location: Location, encoding: str | None) -> list[str] | None:
    """None unless the file is text of one column. Ids stay as they are written; only `id` is a header."""
    suffix = suffix_of(location.name)
    if suffix not in _LINE_SUFFIXES or not location.exists() or location.is_folder():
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
    rows = csv.reader(text) if suffix == ".csv" else (line.split("\t") for line in text)
    filled = [cells for row in rows if (cells := [cell.strip() for cell in row if cell.strip()])]
    if any(len(cells) > 1 or (suffix == ".csv" and ";" in cells[0]) for cells in filled):
        return None
    lines = [cells[0] for cells in filled]
    return lines[1:] if lines and lines[0].lower() in ("id", "ids") else lines


def _column(location: Location, options: ReadOptions) -> Array:
    """The ids of a source of vectors, or else the file's own column of them."""
    with suppress(InputError):
        if ids := first_that_opens(location.url, Wanted((), False), options).rows.ids:
            return read_all(ids)
    return read_all(open_ids(location, options, None))
