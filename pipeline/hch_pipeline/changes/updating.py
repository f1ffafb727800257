"""Setting the metadata of stored rows, and taking such updates over into another version."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector
from hch_core.errors import DamageError, InputError
from hch_pipeline.progress import log
from hch_storage.folder.edits import UNKNOWN
from hch_storage.folder.reader import RunReader
from hch_storage.folder.updates import Updated
from hch_storage.search.metadata import RowMetadata
from hch_storage.search.row_columns import Values
from hch_storage.sources.metadata_types import following, typed
from hch_storage.sources.refusals import shown
from hch_storage.tables.columns import read_all
from hch_storage.tables.metadata import constant, in_memory
from hch_storage.tables.table import Nullable


def value_digests(found: Values) -> Vector:
    """A number for each value, the same in any type that holds it."""
    values = found.values.tolist()
    for place in [] if found.known is None else np.flatnonzero(~found.known):
        values[place] = None
    return np.fromiter(map(_digest, values), np.int64, len(values))


def _digest(value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    elif type(value) is date:
        value = datetime(value.year, value.month, value.day)
    return int.from_bytes(hashlib.blake2b(repr(value).encode(), digest_size=7).digest()) + UNKNOWN + 1


def stored_values(reader: RunReader, name: str, rows: Vector) -> Values:
    return RowMetadata(reader, slice(0, reader.stored_rows)).stored_at(name, rows)


def source_values(reader: RunReader, name: str, rows: Vector) -> Vector:
    """Digests of what the source gave for these rows of its own, before any update; UNKNOWN for -1."""
    digests = np.full(len(rows), UNKNOWN)
    digests[rows >= 0] = value_digests(stored_values(reader, name, rows[rows >= 0]))
    if updated := reader.updated.get(name):
        found, lines = updated.lines_of(rows)
        digests[found] = updated.source_values[lines]
    return digests


def source_rows_of(reader: RunReader, wanted: Array) -> Vector:
    """For each id, the stored row that the source gave, live or removed; -1 if there is none."""
    rows, ids = reader.rows_with(wanted)
    are_own = reader.are_from_source(rows)
    found = dict(zip(map(str, ids[are_own].tolist()), rows[are_own].tolist(), strict=True))
    return np.array([found.get(str(key), -1) for key in wanted.tolist()], np.int64)


def _source_values_behind(reader: RunReader, name: str, rows: Vector) -> Vector:
    """For a row that a user added, those of the source's row with its id."""
    behind, added = rows.copy(), np.flatnonzero(~reader.are_from_source(rows))
    if len(added):
        behind[added] = source_rows_of(reader, reader.take("ids", rows[added]))
    return source_values(reader, name, behind)


def with_values(
    reader: RunReader,
    name: str,
    rows: Vector,
    column: Nullable | None,
    versions: Any,
    source_digests: Vector | None = None,
) -> RunReader:
    """`column` has a value for each of the `rows`, in a type that can follow the run's."""
    reader = reader.with_columns([name])
    if not column and (dtype := reader.metadata_types[name]) is not None:
        column = constant(None, dtype, len(rows))
    if not (column and len(rows)):
        return reader
    lines = Updated(
        rows,
        read_all(column.values),
        read_all(column.known),
        _source_values_behind(reader, name, rows) if source_digests is None else source_digests,
        np.full(len(rows), versions, np.int64),
    )
    return reader.with_updates(name, lines).with_traits({name: column.trait})


def updated_rows(reader: RunReader) -> int:
    rows = np.unique(
        np.concatenate([np.empty(0, np.int64), *(each.rows for each in reader.updated.values())])
    )
    return int(reader.are_live(rows).sum())


def in_runs_type(
    reader: RunReader, file: str, name: str, column: Nullable | None, may_round: bool = False
) -> Nullable | None:
    stored = reader.metadata.get(name)
    return (
        following(file, name, column, stored, may_round) if column and stored else typed(file, name, column)
    )


def with_updates_of(
    new: RunReader,
    old: RunReader,
    chosen: Callable[[Updated], Vector] | None = None,
    until_changed: bool = True,
) -> RunReader:
    """With the `chosen` updates of the live rows of `old`, for the rows of `new` that have their ids.

    An update stands `until_changed`: until the source has another value than it had at the time.
    """
    new = new.with_columns(old.manifest.added_columns)
    for name, lines, rows in _matched(new, old, chosen, same_origin=until_changed):
        now = _source_values_behind(new := new.with_columns([name]), name, rows)
        if until_changed:
            stand = (lines.source_values == now) | (lines.source_values == UNKNOWN) | (now == UNKNOWN)
            if not stand.all():
                log.info(
                    f"{(~stand).sum():,} update(s) of {shown(name)} give way to the source's newer values"
                )
            lines, rows, now = lines.where(stand), rows[stand], now[stand]
        new = _with_lines(new, old, name, lines, rows, now)
    return new


def with_updates_trained_in(new: RunReader, old: RunReader) -> RunReader:
    """For a training on the live rows of `old`. Later ones must still tell updates from the source."""
    new = new.with_columns(old.manifest.added_columns)
    for name, lines, rows in _matched(new, old, None, same_origin=True):
        new = _with_lines(new, old, name, lines, rows, lines.source_values)
    return new


def _matched(
    new: RunReader, old: RunReader, chosen: Callable[[Updated], Vector] | None, same_origin: bool
) -> Iterable[tuple[str, Updated, Vector]]:
    """For each column that `new` is to have: the lines that its rows are to get, and those rows."""
    for name, updated in old.updated.items():
        lines = updated.where(old.are_live(updated.rows) & (chosen(updated) if chosen else True))
        if not len(lines.rows) or name not in (*new.metadata_names, *old.manifest.added_columns):
            continue
        ids = old.take("ids", lines.rows)
        rows, found = new.live_rows_with(ids)
        keys = zip(
            map(str, ids.tolist()), (old.are_from_source(lines.rows) & same_origin).tolist(), strict=True
        )
        line_of = {key: line for line, key in enumerate(keys)}
        wanted = zip(
            map(str, found.tolist()), (new.are_from_source(rows) & same_origin).tolist(), strict=True
        )
        numbers = np.array([line_of.get(key, -1) for key in wanted], np.int64)
        yield name, lines.where(numbers[numbers >= 0]), rows[numbers >= 0]


def _with_lines(
    new: RunReader, old: RunReader, name: str, lines: Updated, rows: Vector, source_digests: Vector
) -> RunReader:
    column = replace(in_memory(lines.values, lines.known), trait=old.manifest.traits.get(name, ""))
    try:
        conformed = in_runs_type(new, str(old.folder), name, column)
    except DamageError:
        raise
    except InputError:
        log.warning(
            f"{old.folder}: {len(rows):,} update(s) of {shown(name)} are dropped: its type has changed."
        )
        return new
    return with_values(new, name, rows, conformed, lines.versions, source_digests)
