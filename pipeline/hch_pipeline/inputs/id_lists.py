"""A list of ids that the user gives: in a file, one to a line or in any input format, or as values."""

import os
from contextlib import suppress
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_pipeline.inputs.hit_ids import read_hit_ids
from hch_pipeline.inputs.opening import first_that_opens
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.search.ids import named_ids
from hch_storage.sources.id_files import IdList, read_id_list
from hch_storage.sources.opening import open_ids
from hch_storage.sources.read_options import ReadOptions
from hch_storage.tables.columns import read_all
from hch_storage.tables.table import Wanted


def listed_ids(name: str, given: Any, dtype: np.dtype, options: ReadOptions) -> Array:
    """As `named_ids` gives them. A string or path names a file; anything else is the ids themselves."""
    if not isinstance(given, str | os.PathLike | Location):
        return named_ids(name, given, dtype)
    with storage_faults(location := Location.of(given)):
        found = read_hit_ids(location, options) or read_id_list(location, options)
        found = found or IdList(_column(location, options, dtype))
    values = found.ids
    if dtype != TEXT and isinstance(values, list):
        values = [each for each in values if str(each).strip()]
    ids = named_ids(str(location), values, dtype)
    if not found.are_hits:
        _check_no_mask(location, ids)
    return ids


def _check_no_mask(location: Location, ids: Array) -> None:
    if len(ids) > 2 and all(str(each) in ("0", "1", "False", "True") for each in ids):
        raise InputError(
            f"{location}: looks like a mask, with only 0 and 1. Give the ids of the rows that it marks."
        )


def _column(location: Location, options: ReadOptions, dtype: np.dtype) -> Array:
    """The ids of a source of vectors, or else the file's own column of them.

    The options may be meant for another of the command's files, so it is tried without them too.
    """
    plain = ReadOptions(encoding=options.encoding)
    wanted = Wanted(labels=False, text_ids=dtype == TEXT)
    with suppress(InputError):
        if ids := first_that_opens(location.url, wanted, options, plain).rows.ids:
            return read_all(ids)
    with suppress(InputError):
        return read_all(open_ids(location, options, None))
    try:
        return read_all(open_ids(location, plain, None))
    except InputError as error:
        raise InputError(
            f"{str(error).partition('. ')[0]}. Give one id to a line, or a column of them named id."
        ) from None
