"""Queries that a program holds in a table, beside their ids and other columns."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from hch_storage.sources.detection import open_file
from hch_storage.sources.formats.arrow_lists import item_type
from hch_storage.sources.frames import as_arrow
from hch_storage.sources.in_memory import as_parquet
from hch_storage.sources.read_options import NONE, ReadOptions
from hch_storage.sources.refusals import NoSuchColumnError, converting
from hch_storage.tables.columns import read_all
from hch_storage.tables.table import Wanted


def query_vectors(given: Any, key: str | None, names: Sequence[str]) -> Any:
    """Of a table, its column of vectors: `key`, if it has that. Anything else is left for the model to check.

    `names` are those of the numeric columns that the model was trained on, if it was trained on such.
    """
    if hasattr(given, "iloc") and (names or given.ndim == 1):
        return given
    with converting("queries"):
        table, flaws = as_arrow("queries", given) or (given, {})
        if not hasattr(table, "schema") or set(names) & set(table.schema.names):
            return table
        if all(item_type(column.type) == column.type for column in table.schema):  # it has no lists
            return given if hasattr(given, "iloc") else table
        stored = as_parquet("queries", table, flaws)

    def read(choice: str | None) -> Any:
        options = ReadOptions(key=choice, label_column=NONE, id_column=NONE)
        return read_all(open_file(stored, options).source(Wanted(labels=False)).rows.vectors)

    with suppress(NoSuchColumnError):
        return read(None if names else key)
    return read(None)
