"""The two steps that every change of rows is made of. Each gives a reader that is yet to be published."""

from dataclasses import replace

import numpy as np

from hch_core.arrays import Array
from hch_core.numerics.threads import Map, on_threads
from hch_pipeline.changes.drift import with_added_error
from hch_pipeline.stages.encode import encode
from hch_pipeline.stages.fine import encode_fine
from hch_storage.folder.edits import NOT_SEEN, UNKNOWN, source_digests, with_edits
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.grouping import with_grouped_fine
from hch_storage.folder.index_building import new_part
from hch_storage.folder.merging import merged_tail
from hch_storage.folder.names import FINE, MODEL
from hch_storage.folder.new_fragments import new_codes_folder, without_vectors
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.objects.held_array import HeldArray
from hch_storage.tables.columns import read_all


def without_ids(reader: RunReader, ids: Array) -> tuple[RunReader, Array]:
    """Remove every live row that has one of the ids. Also returns the id of each such row."""
    rows, found = reader.live_rows_with(ids)
    source_vectors = np.where(reader.are_from_source(rows), UNKNOWN, NOT_SEEN)
    return with_edits(reader.without_rows(rows), found, True, source_vectors), found


def with_rows(change: Change, reader: RunReader, fragment: Fragment) -> RunReader:
    """Append a new fragment of a user's. One that comes with codes comes without vectors."""
    has_vectors = fragment.codes is None
    if "ids" in fragment.data.arrays:
        digests = source_digests(reader, read_all(fragment.ids))
        ids = np.array(
            list(digests), reader.id_type if fragment.ids.dtype.kind != "T" else fragment.ids.dtype
        )
        reader = with_edits(reader, ids, False, list(digests.values()))
    fragment = encoded(change, reader, fragment, on_threads()) if has_vectors else fragment
    return appended(change, reader, fragment, on_threads(), has_vectors)


def encoded(change: Change, reader: RunReader, fragment: Fragment, run: Map) -> Fragment:
    vectors, training = fragment.data.vectors, reader.training
    if isinstance(vectors, HeldArray):
        held = reader.model.encode(vectors.values)
        held_fine = HeldArray(training.fine_coder.encode(vectors.values, held)) if training.fine else None
        return replace(fragment, codes=HeldArray(held), fine=held_fine)
    codes = encode(training.path / MODEL, reader.model.bits, vectors, new_codes_folder(change, reader), run)
    if not training.fine:
        return replace(fragment, codes=codes, fine=None)
    fine = encode_fine(training, vectors, codes, new_codes_folder(change, reader, FINE), run)
    return replace(fragment, codes=codes, fine=fine)


def appended(
    change: Change, reader: RunReader, fragment: Fragment, run: Map, has_vectors: bool = True
) -> RunReader:
    """With a fragment that has its codes, in the index too."""
    if reader.index:
        fragment = replace(fragment, part=new_part(change, reader, fragment, has_vectors, run))
    if has_vectors and not reader.record.keeps_vectors:
        reader = with_added_error(reader, fragment)
        fragment = without_vectors(change, fragment)
    return with_grouped_fine(change, merged_tail(change, reader.with_fragment(fragment)), run)
