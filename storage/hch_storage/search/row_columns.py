"""One attribute of a stretch of stored rows: their ids, their labels, or a column of their metadata."""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Vector
from hch_core.lazy import cached
from hch_storage.folder.reader import RunReader
from hch_storage.folder.updates import Updated
from hch_storage.tables.columns import numbered_pieces

_FEW_ROWS = 1024  # are always read by themselves
_ROWS_PER_SINGLE_READ = 64  # reading one row by itself takes as long as so many of a whole column


class Values(NamedTuple):
    values: Array
    known: Vector | None  # which rows have a value, unless all have


class RowColumn:
    """Rows count from the start of the stretch. Those of a fragment that lacks the array have no value."""

    def __init__(
        self, reader: RunReader, span: slice, name: str, dtype: np.dtype, known: str | None = None
    ) -> None:
        """`name` and `known` are the names of the stored arrays."""
        self._reader, self._span, self._name, self._known = reader, span, name, known
        self.dtype = dtype

    @cached
    def whole(self) -> Values:
        return self._loaded(None)

    @property
    def is_loaded(self) -> bool:
        return "whole" in vars(self)

    def at(self, rows: Array) -> Values:
        """Few rows are read by themselves, unless the whole is in memory."""
        count = self._span.stop - self._span.start
        are_many = rows.size > _FEW_ROWS and rows.size * _ROWS_PER_SINGLE_READ > count
        if self.is_loaded or are_many or not self._reader.type_of(self._name):
            values, known = self.whole
            return Values(values[rows], None if known is None else known[rows])
        reader, stored = self._reader, self._span.start + rows.ravel()
        values = reader.take(self._name, stored)
        if self._known:
            known = reader.take(self._known, stored)
        else:
            having = np.array([bool(fragment.column(self._name)) for fragment in reader.fragments])
            known = having[np.searchsorted(reader.firsts, stored, "right") - 1]
        return Values(values.reshape(*rows.shape, *values.shape[1:]), known.reshape(rows.shape))

    def load_as(self, other: "RowColumn", extends: bool) -> None:
        """Load the whole if the other has. If this `extends` the other's rows, only the new ones are read."""
        if other.is_loaded:
            vars(self)["whole"] = self._loaded(other.whole if extends and other.dtype == self.dtype else None)

    def _loaded(self, start: Values | None) -> Values:
        count, done = self._span.stop - self._span.start, 0 if start is None else len(start.values)
        if start is not None and done == count:
            return start
        arrays = [fragment.column(self._name) for fragment in self._reader.fragments]
        row_shape = next((array.shape[1:] for array in arrays if array), ())
        values, known = np.zeros((count, *row_shape), self.dtype), np.zeros(count, bool)
        if start is not None:
            values = _lengthened(start.values, count)
            known[:done] = True if start.known is None else start.known
        for fragment, array, first in zip(self._reader.fragments, arrays, self._reader.firsts, strict=False):
            offset = first - self._span.start
            wanted = slice(max(done - offset, 0), min(count - offset, fragment.rows))
            if not array or wanted.start >= wanted.stop:
                continue
            for row, piece in numbered_pieces(array, wanted):
                values[offset + row :][: len(piece)] = piece
            known[offset + wanted.start : offset + wanted.stop] = True
            for row, piece in (
                numbered_pieces(fragment.data.arrays[self._known], wanted) if self._known else ()
            ):
                known[offset + row :][: len(piece)] = piece
        return Values(values, None if known.all() else known)


class UpdatedColumn:
    """A column of metadata, with what users have set in it since."""

    def __init__(self, stored: RowColumn, updated: Updated | None) -> None:
        self.stored, self._updated = stored, updated

    @cached
    def whole(self) -> Values:
        values, known = self.stored.whole
        if not self._updated:
            return Values(values, known)
        values, known = values.copy(), np.ones(len(values), bool) if known is None else known.copy()
        values[self._updated.rows], known[self._updated.rows] = self._updated.values, self._updated.known
        return Values(values, known)

    def at(self, rows: Array) -> Values:
        values, known = self.stored.at(rows)
        values = values.astype(self.stored.dtype, copy=False)
        if self._updated:
            known = np.ones(rows.shape, bool) if known is None else known
            found, lines = self._updated.lines_of(rows)
            values[found], known[found] = self._updated.values[lines], self._updated.known[lines]
        return Values(values, known)


def _lengthened(values: Array, count: int) -> Array:
    """With zeros after them. Room is left for later versions, which then need no copy."""
    room = values.base
    if not isinstance(room, np.ndarray) or len(room) < count:
        room = np.zeros((count + count // 8, *values.shape[1:]), values.dtype)
        room[: len(values)] = values
    return room[:count]


def with_none(found: Values, lacking: Array) -> Array:
    """In their own type; or as objects, if one is None because it is unknown or `lacking`."""
    if found.known is not None:
        lacking = lacking | ~found.known
    if not lacking.any():
        return found.values
    objects = found.values.astype(object)
    objects[lacking] = None
    return objects
