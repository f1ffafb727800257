"""The ids in a file of hits that a search has written, when it is given back as a list of ids."""

import json
from contextlib import suppress
from typing import IO, Any

import numpy as np

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.id_files import HIT_COLUMNS, IdList
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.refusals import reading
from hch_storage.sources.streams import Plain


def read_hit_ids(location: Location, options: ReadOptions) -> IdList | None:
    """None for any other file, and for hits in CSV, which are read as every text file of ids is."""
    readers = {"npz": _npz_hits, "jsonl": _json_hits, "ndjson": _json_hits, "parquet": _parquet_hits}
    reader = readers.get(location.name.rpartition(".")[2].lower())
    if reader is None or not location.exists() or location.is_folder():
        return None
    with suppress(InputError), reading(location), Plain(location).open() as file:  # else others say why
        ids = reader(file, options.id_column == "query")
        return None if ids is None else IdList(ids, are_hits=True)
    return None


def _npz_hits(file: IO[bytes], of_queries: bool) -> Array | None:
    with np.load(file) as arrays:
        if not {"queries", "ids", "distances"} <= set(arrays):
            return None
        return arrays["queries" if of_queries else "ids"].ravel()


def _json_hits(file: IO[bytes], of_queries: bool) -> list[Any] | None:
    ids = []
    for record in map(json.loads, filter(bytes.strip, file)):
        if not (isinstance(record, dict) and HIT_COLUMNS.issubset(record)):
            return None
        ids.append(record["query" if of_queries else "id"])
    return ids


def _parquet_hits(file: IO[bytes], of_queries: bool) -> list[Any] | None:
    import pyarrow.parquet

    table = pyarrow.parquet.ParquetFile(file)
    if not HIT_COLUMNS.issubset(table.schema_arrow.names):
        return None
    return table.read(["query" if of_queries else "id"]).column(0).to_pylist()
