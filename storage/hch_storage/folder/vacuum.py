"""Rewriting a run without its removed rows, and letting go of the versions that still hold them."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_core.numerics.threads import on_threads
from hch_storage.folder.collecting import drop_trainings, drop_versions
from hch_storage.folder.dataset import metadata_arrays
from hch_storage.folder.edits import edit_id_type, held_out, net_edits, with_edits_of
from hch_storage.folder.finding import kept_versions
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.grouping import with_grouped_fine, with_ungrouped_fine
from hch_storage.folder.index_building import vacuumed_index
from hch_storage.folder.manifest import Step, new_id, read_manifests
from hch_storage.folder.names import PENDING_SYNC
from hch_storage.folder.new_fragments import stored_rows, with_copied_codes
from hch_storage.folder.publishing import Change, changing
from hch_storage.folder.reader import RunReader
from hch_storage.folder.removal import remove_joins
from hch_storage.folder.summaries import EvaluateSummary
from hch_storage.folder.trainings import read_trainings
from hch_storage.folder.upgrading import with_older_edits
from hch_storage.objects.claim import TRAINING_CLAIM, TakenError, claim
from hch_storage.objects.location import Location
from hch_storage.tables.columns import Chosen, Joined, fits_exactly, read_all
from hch_storage.tables.table import Column

_QUERY_ARRAYS = ("queries", "query_labels", "query_ids")
_log = logging.getLogger("hch")


def vacuum_run(run: Location) -> tuple[int, int]:
    """The rows that are gone, and those that the run holds."""
    with changing(run) as (change, reader):
        versions = kept_versions(reader.root)
        has_edits = bool(with_older_edits(reader).edits)
        must_erase = has_edits or any(manifest.deletions for manifest in versions)
        must_rewrite = len(reader.fragments) > 1 or bool(reader.deletions)
        if must_erase or must_rewrite:
            unneeded = _unneeded_trainings(reader, {each.training for each in versions}) if must_erase else []
            reader = change.base()
            if must_rewrite or _removed_queries(reader).any():
                change.publish(_rewritten(change, reader), Step("vacuum"))
            if must_erase:
                _drop_history(change, unneeded)
        return len(reader.deletions), reader.rows


def _unneeded_trainings(reader: RunReader, published: set[str]) -> list[str]:
    """All but the run's own, since each has its copy of the source."""
    root, own = reader.root, reader.manifest.training
    unpublished = [each for each in read_trainings(root) if each.name not in published]
    resumable = [name for name, record in unpublished if record.stages and not record.damaged]
    is_training = bool(unpublished) and _is_training(root)
    if (resumable or is_training) and not reader.manifest.is_series:
        raise InputError(
            f"{root}: holds an unfinished training, which a vacuum would delete. Run the command that began"
            f" it again to finish it, or delete {root / unpublished[0].name} to give it up."
        )
    if is_training:
        _log.warning(
            f"{root}: a training is under way, and keeps its own rows. Vacuum again once it is done."
        )
        return sorted(published - {own})
    return sorted({*published, *(each.name for each in unpublished)} - {own})


def _is_training(root: Location) -> bool:
    with suppress(TakenError), claim(root, name=TRAINING_CLAIM):
        return False
    return True


def _drop_history(change: Change, trainings: list[str]) -> None:
    change.unsettle()
    (change.root / PENDING_SYNC).remove_file()
    remove_joins(change.root)
    manifests = read_manifests(change.root)
    earlier = list(manifests)[:-1]
    drop_trainings(change.root, [name for name in trainings if name], manifests)
    drop_versions(change.root, earlier)
    if earlier:
        _log.info(f"Removed {len(earlier):,} earlier version(s), since they may hold erased rows")


def _removed_queries(reader: RunReader) -> Array:
    """For each row of the source that was held out as a query, whether a user has removed or replaced it."""
    if not (held := held_out(reader)):
        return np.zeros(0, bool)
    id_type = edit_id_type(reader)
    hidden = {key for key, edit in net_edits(reader, id_type).items() if edit.hides}
    return np.array([key in hidden for key in read_all(held[0]).astype(id_type).tolist()], bool)


def _rewritten(change: Change, old: RunReader) -> RunReader:
    """Neighbouring fragments merge where their vectors, labels and ids are of one kind."""
    old = with_ungrouped_fine(change, old, on_threads())
    dtype, keeps_vectors = old.datasets[0].vectors.dtype, old.record.keeps_vectors
    vectors = [_narrowed(part, dtype) if keeps_vectors else _Cast(part, dtype) for part in old.vectors]
    kinds = [
        (rows.dtype, bool(labels), ids.dtype.kind)
        for rows, labels, ids in zip(vectors, old.labels, old.ids, strict=True)
    ]
    filled = [number for number, part in enumerate(vectors) if part.shape[0]] or [0]
    groups = [list(group) for _, group in groupby(filled, kinds.__getitem__)]
    fragments = tuple(_merged(change, old, vectors, group, group is groups[0]) for group in groups)

    record = old.record.with_summary(replace(old.record.summaries[EvaluateSummary], truth=None))
    if old.index:
        record = record.with_summary(vacuumed_index(change, old, old.index))
    new = RunReader(old.root, old.manifest, old.training.with_record(record), fragments)
    new = with_grouped_fine(change, new, on_threads())
    for name, updated in old.updated.items():  # they are in the rows now, but must outlive a training
        live = updated.where(old.are_live(updated.rows))
        if len(live.rows):
            new = new.with_updates(name, live._replace(rows=old.positions_of(live.rows)))
    new = new.with_source_files(old.source_files.without(old.removed))
    return with_edits_of(new, old).with_facts(
        content=old.manifest.content,
        indexed_content=old.manifest.indexed_content,
        numbering=new_id(),
        trained_rows=int(old.positions_of(old.manifest.trained_rows)),
    )


@dataclass(frozen=True)
class _Cast:
    column: Column
    dtype: np.dtype
    seekable = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.column.shape

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        return (piece.astype(self.dtype) for piece in self.column.pieces(start, stop))


def _narrowed(vectors: Column, dtype: np.dtype) -> Column:
    """The vectors in that type, if it takes no more room and changes no value; else as they are."""
    if vectors.dtype == dtype or vectors.dtype.itemsize < dtype.itemsize:
        return vectors
    return _Cast(vectors, dtype) if fits_exactly(vectors, dtype) else vectors


def _merged(
    change: Change, old: RunReader, vectors: Sequence[Column], parts: Sequence[int], is_first: bool
) -> Fragment:
    """The live rows of these fragments as one. Ids are written out, since they no longer run on."""

    def joined(columns: Sequence[Column | None]) -> Joined:
        return Joined(tuple(filter(None, (columns[part] for part in parts))))

    columns: dict[str, Column] = {"vectors": joined(vectors), "ids": joined(old.ids)}
    if old.labels[parts[0]]:
        columns["labels"] = joined(old.labels)
    columns |= metadata_arrays(old.metadata_in(parts))
    if is_first:
        columns |= _kept_queries(old)
    like = replace(old.datasets[0 if is_first else parts[0]], metadata_names=old.metadata_names)
    fragment = stored_rows(change, like, columns, old.record.keeps_vectors, as_zarr=is_first)
    return with_copied_codes(change, old, fragment, lambda name: joined(old.live(name)))


def _kept_queries(old: RunReader) -> dict[str, Column]:
    arrays, are_removed = old.datasets[0].arrays, _removed_queries(old)
    queries: dict[str, Column] = {name: arrays[name] for name in _QUERY_ARRAYS if name in arrays}
    if not are_removed.any():
        return queries
    kept = np.flatnonzero(~are_removed)
    return {name: Chosen(array, kept) for name, array in queries.items() if len(kept)}
