"""Stored rows that a user names by id."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.errors import UnknownIdError
from hch_storage.folder.reader import RunReader
from hch_storage.search.ids import as_stored, named_ids
from hch_storage.search.searcher import Searcher
from hch_storage.sources.refusals import shown


class Rows(NamedTuple):
    """What `Run.get` returns, in the order that was asked for."""

    ids: Array
    vectors: Matrix | None  # None in a run that has neither vectors nor fine codes
    labels: Array | None  # None in a run that has none
    metadata: Mapping[str, Array]


def named_rows(
    reader: RunReader, name: str, given: Any, ids_at: Callable[[Vector], Array] | None = None
) -> tuple[Vector, Array]:
    """The row that has each id, or the newest where several have; and the ids in the run's type."""
    wanted = as_stored(reader, named_ids(name, given, reader.id_type))
    found, ids = reader.live_rows_with(wanted, ids_at)
    newest = dict(zip(ids.tolist(), found.tolist(), strict=True))
    try:
        return np.array([newest[each] for each in wanted.tolist()], np.int64), wanted
    except KeyError as unknown:
        raise UnknownIdError(
            f"{reader.folder}: has no row with the id {shown(str(unknown.args[0]))!r}. "
            "Give the id of a stored row."
        ) from None


def stored_queries(searcher: Searcher, like: Any) -> tuple[Vector, Array, Matrix]:
    """The rows, ids and vectors of those that `like` names."""
    reader = searcher.reader
    reader.require_vectors("a search by a stored row", or_decoded=True)
    rows, ids = named_rows(reader, "like", like, searcher.attributes.ids_at)
    return rows, ids, reader.vectors_at(rows)


def get_rows(searcher: Searcher, ids: Any) -> Rows:
    reader, attributes = searcher.reader, searcher.attributes
    rows, ids = named_rows(reader, "ids", ids)
    vectors = reader.vectors_at(rows) if reader.has_vectors else None
    metadata = {name: attributes.metadata.at(name, rows) for name in attributes.metadata.types}
    return Rows(ids.copy(), vectors, attributes.labels_at(rows, load_all=False), metadata)
