"""A run's live rows as a source, to train on or to encode."""

from hch_storage.folder.dataset import RangeIds
from hch_storage.folder.manifest import manifest_file
from hch_storage.folder.names import RECORD
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import IngestSummary
from hch_storage.tables.columns import Joined
from hch_storage.tables.table import Source, Table


def as_source(reader: RunReader) -> Source:
    reader.require_vectors("reading it as a source")
    first, name = reader.datasets[0].arrays, str(reader.folder)
    labels = [part for part, rows in zip(reader.labels, reader.vectors, strict=True) if rows.shape[0]]
    rows = Table(
        name,
        Joined(tuple(reader.vectors)),
        Joined(tuple(filter(None, labels))) if labels and all(labels) else None,
        None if ids_are_rows(reader) and not reader.deletions else Joined(tuple(reader.ids)),
        reader.datasets[0].column_names,
        reader.metadata,
    )
    queries = None
    if "queries" in first:
        queries = Table(
            f"{name}[queries]", first["queries"], first.get("query_labels"), first.get("query_ids")
        )
    is_published = reader.manifest.record is not None
    file = manifest_file(reader.root, reader.manifest.version) if is_published else reader.folder / RECORD
    return Source(
        rows,
        (file,),
        queries,
        None if reader.changed else first.get("neighbors"),
        reader.record.summaries[IngestSummary].metric,
        notes=("labels set aside, since some rows have none",) if any(labels) and not all(labels) else (),
        offered=tuple(rows.metadata),
    )


def ids_are_rows(reader: RunReader) -> bool:
    """Whether each stored row's id is just its number."""
    return all(
        isinstance(fragment.ids, RangeIds) and fragment.first_id == first
        for fragment, first in zip(reader.fragments, reader.firsts, strict=False)
    )
