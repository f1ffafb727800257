"""Moving rows that users added from one version into another, which may have another model and columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from hch_core.arrays import Vector
from hch_core.errors import DamageError, InputError
from hch_core.metrics import check_comparable
from hch_pipeline.changes.applying import with_rows
from hch_pipeline.progress import log
from hch_storage.folder.dataset import metadata_arrays
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.live_rows import between
from hch_storage.folder.new_fragments import stored_rows, with_copied_codes
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.sources.metadata_types import following
from hch_storage.sources.refusals import shown
from hch_storage.tables.columns import Chosen, Joined
from hch_storage.tables.metadata import traits_of
from hch_storage.tables.table import Column, Nullable


def with_moved_rows(change: Change, new: RunReader, old: RunReader, rows: Vector) -> RunReader:
    """`rows` are live ones of `old`, in order. For another model, `old` must have vectors."""
    positions, new = old.positions_of(rows), new.with_columns(old.manifest.added_columns)
    if len(rows) and old.decodes_vectors and old.record.id != new.record.id:
        log.warning(
            f"{old.folder}: keeps no vectors, so {len(rows):,} added row(s) are decoded from its fine codes,"
            " and are not exact. Each training blurs them more: put them in the source, or add them again."
        )
    for parts, chosen in _alike_parts(old, positions):
        if len(parts) == 1 and _can_be_shared(old, parts[0], len(chosen), new):
            fragment = replace(old.fragments[parts[0]], codes=None, fine=None, part=None, file=None)
        else:
            fragment = _copied(change, new, old, parts, chosen)
        new = with_rows(change, new, fragment)
    return new


def _alike_parts(old: RunReader, positions: Vector) -> Iterator[tuple[list[int], Vector]]:
    """Neighbouring fragments that one can stand for, and which of their live rows are at the `positions`."""
    firsts = old.positions_of(np.array(old.firsts))

    def kind(part: int) -> tuple:
        fragment = old.fragments[part]
        return fragment.path, "labels" in fragment.data.arrays, fragment.ids.dtype.kind

    for _, group in groupby(range(len(old.fragments)), kind):
        parts = list(group)
        if len(chosen := between(positions, firsts[parts[0]], firsts[parts[-1] + 1])):
            yield parts, chosen


def _can_be_shared(old: RunReader, part: int, count: int, new: RunReader) -> bool:
    """Whether the new version can name the fragment's own arrays."""
    fragment, labels = old.fragments[part], old.labels[part]
    return (
        bool(fragment.path and part and old.record.keeps_vectors and new.record.keeps_vectors)
        and count == fragment.rows
        and list(old.metadata_types.items()) == list(new.metadata_types.items())
        and old.manifest.traits == new.manifest.traits
        and not (labels and _labels_differ(labels, new))
    )


def _copied(change: Change, new: RunReader, old: RunReader, parts: list[int], rows: Vector) -> Fragment:
    """Those rows, with the labels and metadata that suit the new version."""

    def chosen(columns: Sequence) -> Column:
        return Chosen(Joined(tuple(columns[part] for part in parts)), rows)

    columns = {"vectors": chosen(old.vectors), "ids": chosen(old.ids)}
    if old.labels[parts[0]]:
        if _labels_differ(labels := chosen(old.labels), new):
            log.warning(f"{len(rows):,} carried row(s) lose their labels: the source's are of another kind.")
        else:
            columns["labels"] = labels
    own = old.metadata_in(parts)
    metadata = {
        name: _conformed(old, name, own.get(name), rows, stored) for name, stored in new.metadata.items()
    }
    columns |= metadata_arrays(metadata)

    own_ids = any(old.datasets[part].own_ids for part in parts)
    like = replace(
        new.datasets[0], own_ids=own_ids, metadata_names=new.metadata_names, traits=traits_of(metadata)
    )
    if old.record.keeps_vectors or old.record.id != new.record.id:
        return stored_rows(change, like, columns)
    fragment = stored_rows(change, like, columns, keeps_vectors=False)
    return with_copied_codes(change, new, fragment, lambda name: chosen(old.live(name)))


def _labels_differ(labels: Column, new: RunReader) -> bool:
    try:
        check_comparable("", next(filter(None, new.labels), labels), labels)
    except InputError:
        return True
    return False


def _conformed(
    old: RunReader, name: str, column: Nullable | None, rows: Vector, stored: Nullable | None
) -> Nullable | None:
    if column is None:
        return None
    column = replace(column, values=Chosen(column.values, rows), known=Chosen(column.known, rows))
    try:
        return following(str(old.folder), name, column, stored) if stored else column
    except DamageError:
        raise
    except InputError:
        log.warning(
            f"{old.folder}: {len(rows):,} carried row(s) lose their {shown(name)}: its type has changed."
        )
        return None
