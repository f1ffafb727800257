"""The rows of the files that were read, against the stored rows that those files had before."""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import TEXT, Array, Matrix, Vector
from hch_pipeline.changes.matching import same_vector_limit
from hch_pipeline.changes.updating import source_values, value_digests
from hch_pipeline.inputs.invalid import invalid_in, report_skipped
from hch_pipeline.syncing.survey import NeedsTrainingError, Survey
from hch_storage.folder.edits import held_out
from hch_storage.folder.live_rows import between, take_stored
from hch_storage.folder.reader import RunReader
from hch_storage.folder.source_files import WHOLE
from hch_storage.search.attributes import RowAttributes
from hch_storage.search.row_columns import Values
from hch_storage.tables.columns import numbered_pieces, read_all, read_rows
from hch_storage.tables.table import Table

_OTHER_BITS = 0.25  # of a code; a run without vectors takes so many changed bits for another vector


@dataclass(frozen=True)
class Differences:
    """A line is a row of the survey's table. Each array but `gone` has an entry for each line."""

    ids: Array
    counted: Vector  # whether it is to be a row at all: it is neither invalid nor held out
    earlier: Vector  # the stored row that had its id, or -1
    are_same: Vector  # as that row
    have_other_vector: Vector
    have_moved: Vector  # further than the same model would put it
    gone: Vector  # stored rows whose ids those files no longer have

    @property
    def fresh(self) -> Vector:
        """The lines that must be stored."""
        return np.flatnonzero(self.counted & ~self.are_same)

    @property
    def outdated(self) -> Vector:
        """The stored rows that are no longer the source's."""
        return np.union1d(self.gone, self.earlier[(self.earlier >= 0) & ~self.are_same])


def compared(reader: RunReader, survey: Survey) -> Differences:
    before, table = reader.source_files, survey.table
    stale = [name for name in before.files if name in survey.read or name not in survey.files]
    if reader.datasets[0].own_ids and (not table or table.ids):
        ids = read_all(table.ids) if table and table.ids else np.empty(0, reader.id_type)
    else:
        first = _first_number(reader, survey, stale)
        ids = first + np.arange(table.vectors.shape[0] if table else 0)
    counted, old_rows = _counted(reader, survey, ids), before.rows_of(set(stale))
    earlier = _earlier_rows(reader, ids, counted, old_rows)
    lines, other, moved = np.flatnonzero(earlier >= 0), np.zeros(len(ids), bool), np.zeros(len(ids), bool)
    are_same = np.zeros(len(ids), bool)
    if table and len(lines):
        other[lines], moved[lines] = _vectors_differ(reader, table, lines, earlier[lines])
        are_same[lines] = ~other[lines] & _have_same_attributes(reader, table, lines, earlier[lines])
    return Differences(ids, counted, earlier, are_same, other, moved, np.setdiff1d(old_rows, earlier))


def _first_number(reader: RunReader, survey: Survey, stale: list[str]) -> int:
    """Without ids of the source's own, a row's id is its number in the source."""
    before = reader.source_files.files
    first = sum(file.rows for file in before.values())
    if survey.table and bool(survey.table.ids) != reader.datasets[0].own_ids:
        cause = "only one of the source and the run has ids of its own"
    elif stale or WHOLE in before or list(survey.files)[: len(before)] != list(before):
        cause = "its rows have no ids of their own, so only files that come last can be added"
    elif _has_numbered_rows_of_users(reader, first):
        cause = "its rows have no ids of their own, and `hch add` has used the next numbers"
    else:
        return first
    raise NeedsTrainingError(
        f"{survey.place or 'the source'}: cannot be synced, since {cause}. Train again, with --overwrite."
    )


def _has_numbered_rows_of_users(reader: RunReader, first: int) -> bool:
    """Removed ones count too, since their edits would hide the source's rows."""
    return bool(len(reader.added_rows)) or any(
        str(key).isdecimal() and int(key) >= first for key in reader.edits.column("ids").tolist()
    )


def _counted(reader: RunReader, survey: Survey, ids: Array) -> Vector:
    counted = np.ones(len(ids), bool)
    if (table := survey.table) and survey.skip_invalid:
        report_skipped(table, skipped := invalid_in(table.vectors, slice(0, len(ids))))
        counted[skipped] = False
    if held := held_out(reader):
        queries = set(read_all(held[0]).astype(TEXT).tolist())
        counted &= np.array([key not in queries for key in ids.astype(TEXT).tolist()], bool)
    return counted


def _earlier_rows(reader: RunReader, ids: Array, counted: Vector, old_rows: Vector) -> Vector:
    """Rows that share an id pair up in their order."""
    earlier = np.full(len(ids), -1)
    if not (len(ids) and len(old_rows)):
        return earlier
    dtype = TEXT if TEXT in (ids.dtype, reader.id_type) else ids.dtype
    waiting = defaultdict[object, deque[int]](deque)
    for key, row in zip(reader.take("ids", old_rows).astype(dtype).tolist(), old_rows.tolist(), strict=True):
        waiting[key].append(row)
    for line, key in zip(np.flatnonzero(counted).tolist(), ids[counted].astype(dtype).tolist(), strict=True):
        if rows := waiting.get(key):
            earlier[line] = rows.popleft()
    return earlier


def _vectors_differ(reader: RunReader, table: Table, lines: Vector, rows: Vector) -> tuple[Vector, Vector]:
    """For each pair, whether they differ at all, and whether they differ much."""
    results = []
    for first, piece in numbered_pieces(table.vectors, slice(int(lines[0]), int(lines[-1]) + 1)):
        own = between(lines, first, first + len(piece))
        start = int(np.searchsorted(lines, first))
        results.append(_differ(reader, piece[own], rows[start : start + len(own)]))
    other, moved = zip(*results, strict=True)
    return np.concatenate(other), np.concatenate(moved)


def _differ(reader: RunReader, vectors: Matrix, rows: Vector) -> tuple[Vector, Vector]:
    """A run without vectors can only compare codes. An invalid vector differs, and is refused when stored."""
    model, are_valid = reader.model, np.isfinite(vectors).all(axis=1)
    vectors = np.nan_to_num(vectors, nan=0, posinf=0, neginf=0)
    if not reader.has_vectors:
        codes = take_stored([part.stored for part in reader.codes], rows)
        bits = np.bitwise_count(codes ^ model.encode(vectors)).sum(axis=1)
        return (bits > 0) | ~are_valid, bits > _OTHER_BITS * model.bits
    stored = take_stored([part.stored for part in reader.vectors], rows)
    moves = np.linalg.norm(model.normalizer(stored) - model.normalizer(vectors), axis=1)
    if reader.decodes_vectors:
        coder, codes = reader.training.fine_coder, model.encode(vectors)
        vectors = coder.decode(codes, coder.encode(vectors, codes))
    differ = (stored != vectors).any(axis=1)
    return differ | ~are_valid, differ & (moves > same_vector_limit(reader))


def _have_same_attributes(reader: RunReader, table: Table, lines: Vector, rows: Vector) -> Vector:
    are_same = np.ones(len(lines), bool)
    for name in reader.source_columns:
        now = Values(np.zeros(len(lines)), np.zeros(len(lines), bool))
        if column := table.metadata.get(name):
            now = Values(read_rows(column.values, lines), read_rows(column.known, lines))
        are_same &= value_digests(now) == source_values(reader, name, rows)
    if table.labels:
        attributes = RowAttributes(reader, slice(0, reader.stored_rows))
        stored, labels = attributes.labels_at(rows, load_all=False), read_rows(table.labels, lines)
        if stored is not None and labels.shape == stored.shape:
            stored = stored.astype(TEXT) if labels.dtype == TEXT else stored
            are_same &= (stored == labels).reshape(len(lines), -1).all(axis=1)
    return are_same
