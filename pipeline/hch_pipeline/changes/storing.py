"""Storing the rows that `add` is given, as a fragment without codes."""

from dataclasses import replace

import numpy as np

from hch_core.numerics.threads import on_threads
from hch_pipeline.inputs.opening import Inputs
from hch_pipeline.inputs.repeats import warn_of_repeats
from hch_pipeline.inputs.streaming import Stream
from hch_pipeline.stages.ingest import ingest
from hch_storage.folder.dataset import Dataset, RangeIds, metadata_arrays
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.names import FRAGMENTS
from hch_storage.folder.new_fragments import index_ids, may_be_small, stored_rows
from hch_storage.folder.publishing import Change
from hch_storage.objects.faults import storage_faults
from hch_storage.tables.columns import Chosen, InMemoryColumn
from hch_storage.tables.metadata import zoned_names
from hch_storage.tables.table import Column

_FINGERPRINT_LENGTH = 24  # enough to notice that a file without ids is added again


def ingested_fragment(change: Change, inputs: Inputs, first_id: int) -> Fragment:
    """Rows without ids are numbered from `first_id`."""
    table = inputs.source.rows
    with storage_faults(table.name):
        contents = () if table.ids else (inputs.fingerprints()["source"][:_FINGERPRINT_LENGTH],)
    if may_be_small(table.vectors):
        fragment = _small(change, inputs, first_id)
    else:
        path = change.new_folder(FRAGMENTS)
        data = ingest(inputs, path, on_threads(), 0, first_id)[0]
        fragment = Fragment(data, path, id_index=index_ids(data, path, on_threads()))
    return replace(fragment, first_id=first_id, contents=contents)


def _small(change: Change, inputs: Inputs, first_id: int) -> Fragment:
    """What `ingest` does, in memory."""
    table, count = inputs.source.rows, inputs.source.rows.vectors.shape[0]
    if table.ids and count > 1:
        warn_of_repeats(table.name, table.ids)
    stream = Stream(table, inputs.skip_invalid)
    vectors = np.concatenate(list(stream))
    ids = table.ids or (RangeIds(first_id, count) if len(stream.skipped) else None)
    given = {"labels": table.labels, "ids": ids, **metadata_arrays(table.metadata)}
    columns: dict[str, Column] = {name: column for name, column in given.items() if column}
    if len(stream.skipped):
        kept = np.delete(np.arange(count), stream.skipped)
        columns = {name: Chosen(column, kept) for name, column in columns.items()}
    names = table.column_names, tuple(table.metadata), zoned_names(table.metadata)
    like = Dataset({}, count, table.ids is not None, *names)
    return stored_rows(change, like, {"vectors": InMemoryColumn(vectors), **columns})
