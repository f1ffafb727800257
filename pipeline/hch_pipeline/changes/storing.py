"""Storing the rows that `add` is given, as a fragment without codes."""

from dataclasses import replace

import numpy as np

from hch_core.numerics.threads import Map
from hch_pipeline.inputs.invalid import refuse_invalid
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
from hch_storage.tables.columns import Chosen, InMemoryColumn, read_rows
from hch_storage.tables.metadata import traits_of
from hch_storage.tables.table import Column

_FINGERPRINT_LENGTH = 24  # enough to notice that a file without ids is added again


def ingested_fragment(change: Change, inputs: Inputs, first_id: int, run: Map) -> Fragment:
    """Rows without ids are numbered from `first_id`."""
    table = inputs.source.rows
    with storage_faults(table.name):
        contents = (
            () if table.ids or not inputs.files else (inputs.fingerprints()["source"][:_FINGERPRINT_LENGTH],)
        )
    if may_be_small(table.vectors):
        fragment = _small(change, inputs, first_id)
    else:
        path = change.new_folder(FRAGMENTS)
        data = ingest(inputs, path, run, 0, first_id)[0]
        fragment = Fragment(data, path, id_index=index_ids(data, path, run))
    return replace(fragment, first_id=first_id, contents=contents)


def _small(change: Change, inputs: Inputs, first_id: int) -> Fragment:
    """What `ingest` does, in memory."""
    table, count = inputs.source.rows, inputs.source.rows.vectors.shape[0]
    if table.ids and count > 1:
        warn_of_repeats(table.name, table.ids)
    if len(inputs.left_out):  # a sync has found the rows to skip already
        kept = np.delete(np.arange(count), inputs.left_out)
        if not np.isfinite(vectors := read_rows(table.vectors, kept)).all():
            raise refuse_invalid(table.name, table.vectors, 0)
    else:
        stream = Stream(table, inputs.skip_invalid)
        vectors, kept = np.concatenate(list(stream)), np.delete(np.arange(count), stream.skipped)
    ids = table.ids or (RangeIds(first_id, count) if len(kept) < count else None)
    given = {"labels": table.labels, "ids": ids, **metadata_arrays(table.metadata)}
    columns: dict[str, Column] = {name: column for name, column in given.items() if column}
    if len(kept) < count:
        columns = {name: Chosen(column, kept) for name, column in columns.items()}
    names = table.column_names, tuple(table.metadata), traits_of(table.metadata)
    like = Dataset({}, count, table.ids is not None, *names)
    return stored_rows(change, like, {"vectors": InMemoryColumn(vectors), **columns})
