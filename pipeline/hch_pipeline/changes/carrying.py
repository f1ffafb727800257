"""Carrying the additions, replacements and removals of one version into the next, all or nothing."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Vector
from hch_core.errors import InputError
from hch_core.metrics import check_comparable
from hch_pipeline.changes.additions import with_rows
from hch_pipeline.changes.matching import Changes, unstored, why_ids_differ, why_vectors_differ
from hch_pipeline.progress import log
from hch_storage.folder.change import Change
from hch_storage.folder.dataset import Dataset, metadata_arrays, store_column, write_group
from hch_storage.folder.history import UNKNOWN, History, live_trained_rows
from hch_storage.folder.live_rows import between
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import DATA, Record
from hch_storage.search.ids import rows_with
from hch_storage.sources.metadata import in_type
from hch_storage.sources.refusals import shown
from hch_storage.tables.columns import Chosen, Joined
from hch_storage.tables.table import Column, Nullable


class Carried(NamedTuple):
    added: int = 0  # rows, with the replacements
    removed: int = 0  # ids of the source that stay out
    dropped: int = 0  # changes that could not be carried, or gave way to the source


def has_own_changes(record: Record) -> bool:
    """Others than were carried into it."""
    return record.content_version not in (record.id, record.carried) or bool(record.rewrites)


def warn_of_dropped(old: RunReader, remedy: str) -> None:
    changes = Changes.of(old, old)
    if counts := _in_words(len(changes.added), len(changes.displaced_but(changes.added))):
        log.warning(f"{old.folder}: the new training drops its changes: {counts}. To keep them, {remedy}.")
    _warn_of_lost_history(old)


def carry(old: RunReader | None, new: RunReader, check_claim: Callable[[], None]) -> tuple[Record, Carried]:
    """Commit `new` with the changes of `old`, in the place of any that an interrupted try has left."""
    record, carried = _as_trained(new), Carried()
    if old and old.changed:
        _warn_of_lost_history(old)
        record, carried = _with_changes(old, RunReader(new.folder, record), check_claim)
        record = replace(record, carried=record.content_version)
    if record != new.record:
        Change(new, check_claim).replace_record(record)
    return record, carried


def _as_trained(run: RunReader) -> Record:
    if not run.record.carried:
        return run.record
    record = replace(run.record, added=[], removed=[], history={}, carried="", added_error=[0, 0])
    if run.index:
        record = record.with_summary(replace(run.index.summary, parts=run.index.summary.parts[:1]))
    return record


def _with_changes(old: RunReader, new: RunReader, check_claim: Callable[[], None]) -> tuple[Record, Carried]:
    changes = Changes.of(old, new)
    removals = changes.displaced_but(changes.added)
    if cause := why_ids_differ(old, new):
        if counts := _in_words(len(changes.added), len(removals)):
            log.warning(f"{old.folder}: its changes are dropped, since {cause}: {counts}.")
        return new.record, Carried(dropped=len(changes.added) + len(removals))
    kept = _kept(changes, old, new)
    outdated = changes.displaced_but(changes.added[~kept])
    rows, found = rows_with(new.ids, outdated)
    record = Change(new, check_claim).applied(rows)
    if len(ids := unstored(new, outdated)):
        history = History(ids, np.full(len(ids), UNKNOWN))
        record = replace(record, history=history.written(new.path, f"0-{uuid.uuid4().hex[:6]}", new.rows))
    for parts, chosen in _alike_parts(old, live_trained_rows(old) + np.flatnonzero(kept)):
        change = Change(RunReader(new.folder, record), check_claim)
        dataset = _stored(old, parts, chosen, change)
        record = with_rows(change, dataset, rows[:0], str(old.folder), {"source": ""})
    removed = set(removals.tolist()).intersection(found.tolist())
    carried = Carried(int(kept.sum()), len(removed), int((~kept).sum()))
    log.info(
        f"Carried over from the version before: {_in_words(carried.added, carried.removed) or 'nothing'}"
    )
    return record, carried


def _kept(changes: Changes, old: RunReader, new: RunReader) -> Vector:
    """For each added row, whether it is carried."""
    count = len(changes.added)
    if count and (cause := why_vectors_differ(old, new)):
        log.warning(f"{old.folder}: {_in_words(count, 0)} are dropped, since {cause}. Add them again.")
        return np.zeros(count, bool)
    kept = changes.still_stand(old, new) if count else np.zeros(0, bool)
    if not kept.all():
        log.warning(
            f"{old.folder}: {_in_words(count - kept.sum(), 0)} are dropped, since the source now has its own"
            f" or newer vectors for their ids, such as {shown(str(changes.added[~kept][0]))!r}."
        )
    return kept


def _alike_parts(old: RunReader, rows: Vector) -> Iterator[tuple[list[int], Vector]]:
    """Neighbouring parts that one dataset can hold, and which of their live rows are among `rows`."""
    labels, ids = old.labels, old.ids
    firsts = list(accumulate((part.shape[0] for part in ids), initial=0))
    for _, group in groupby(range(len(ids)), lambda part: (bool(labels[part]), ids[part].dtype.kind)):
        parts = [part for part in group if len(between(rows, firsts[part], firsts[part + 1]))]
        starts = accumulate((ids[part].shape[0] for part in parts), initial=0)
        chosen = [start + between(rows, *firsts[p : p + 2]) for p, start in zip(parts, starts, strict=False)]
        if parts:
            yield parts, np.concatenate(chosen)


def _stored(old: RunReader, parts: list[int], rows: Vector, change: Change) -> Dataset:
    """Those rows, with the labels and metadata that suit the new run."""
    new, first = change.reader, change.reader.datasets[0]

    def chosen(columns: list) -> Column:
        return Chosen(Joined(tuple(columns[part] for part in parts)), rows)

    columns = {"vectors": chosen(old.vectors), "ids": chosen(old.ids)}
    if old.labels[parts[0]] and _can_follow(labels := chosen(old.labels), new):
        columns["labels"] = labels
    own = old.metadata_in(parts)
    metadata = {name: _conformed(old, name, own.get(name), rows, like) for name, like in new.metadata.items()}
    path, size = change.path / DATA, first.vectors.shard_rows
    columns |= metadata_arrays(metadata)
    arrays = {name: store_column(column, path / name, size) for name, column in columns.items()}
    write_group(path)
    # Later rows are numbered on from where the old version was.
    numbers = [sum(dataset.source_rows for dataset in run.datasets) for run in (old, new)]
    own_ids = old.datasets[parts[0]].own_ids
    return Dataset(arrays, max(numbers[0] - numbers[1], 0), own_ids, first.column_names, first.metadata_names)


def _can_follow(labels: Column, new: RunReader) -> bool:
    try:
        check_comparable("", next(filter(None, new.labels), labels), labels)
    except InputError:
        log.warning(
            f"{labels.shape[0]:,} carried row(s) lose their labels: the source's are of another kind."
        )
        return False
    return True


def _conformed(
    old: RunReader, name: str, column: Nullable | None, rows: Vector, like: Nullable | None
) -> Nullable | None:
    if column is None:
        return None
    column = Nullable(Chosen(column.values, rows), Chosen(column.known, rows))
    try:
        return in_type(name, column, like.values.dtype) if like else column
    except InputError:
        log.warning(
            f"{old.folder}: {len(rows):,} carried row(s) lose their {shown(name)}: its type has changed."
        )
        return None


def _warn_of_lost_history(old: RunReader) -> None:
    if old.record.rewrites and not old.record.history:
        log.warning(
            f"{old.folder}: an earlier release vacuumed it, and kept no account of the changes before."
        )


def _in_words(added: int, removed: int) -> str:
    counts = {"added or replaced row(s)": added, "removal(s)": removed}
    return " and ".join(f"{count:,} {what}" for what, count in counts.items() if count)
