"""The data arguments of the public functions, each a path or URL, or an array or DataFrame."""

from collections.abc import Iterator
from os import PathLike
from typing import Any

from hch_core.labels import with_gaps_marked
from hch_storage.objects.location import Location
from hch_storage.sources.in_memory import InMemoryTable, path_or_data
from hch_storage.tables.table import Given

_DATA_OPTIONS = ("ids", "labels", "queries", "query_labels", "true_neighbors")
_COLUMN_OPTIONS = {"ids": "id_column", "labels": "label_column"}


def data_arguments(source: Any, options: dict[str, Any]) -> tuple[Given, dict[str, Any]]:
    """The source and options, ready to open. `ids` and `labels` may name columns of a DataFrame."""
    options = dict(options)
    given = path_or_data("source", source)
    columns = given.column_names if isinstance(given, InMemoryTable) else []
    for name in _DATA_OPTIONS:
        if (value := options.get(name)) is None:
            continue
        if name in _COLUMN_OPTIONS and isinstance(value, str) and value in columns:
            options[_COLUMN_OPTIONS[name]] = options.pop(name)
        else:
            if (
                name == "labels"
                and options.get("use_labels")
                and not isinstance(value, str | PathLike | Location)
            ):
                value = with_gaps_marked(list(value) if isinstance(value, Iterator) else value)
            options[name] = path_or_data(name, value)
    return given, options
