"""The ids, labels and metadata of a stretch of a run's rows, and the rows that a filter lets through."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Vector
from hch_core.errors import InputError
from hch_core.labels import are_labelled
from hch_core.lazy import cached
from hch_core.search.rescoring import NO_HIT
from hch_storage.folder.dataset import RangeIds
from hch_storage.folder.reader import RunReader
from hch_storage.search.conditions import Condition
from hch_storage.search.ids import as_ids, as_stored, having, id_keys
from hch_storage.search.metadata import RowMetadata
from hch_storage.sources.refusals import shown
from hch_storage.tables.columns import Joined, common_type, fits_exactly, read_span
from hch_storage.tables.table import Column


@dataclass(frozen=True, eq=False)
class Filter:
    """A row passes if it meets all that is not None. Each array is of the run's own type."""

    only: Array | None = None
    exclude: Array | None = None
    labels: Array | None = None  # any of them; for a matrix of labels, the numbers of its columns
    where: Condition | None = None

    def copy(self) -> "Filter":
        """Not by `deepcopy`, which crashes NumPy 2.2.0 on text."""
        only, exclude, labels = (part if part is None else part.copy() for part in self._arrays)
        return Filter(only, exclude, labels, self.where)

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Filter) or self.where != other.where:
            return False
        pairs = zip(self._arrays, other._arrays, strict=True)
        return all(own is theirs or np.array_equal(own, theirs) for own, theirs in pairs)

    @property
    def _arrays(self) -> tuple[Any, ...]:
        return self.only, self.exclude, self.labels


class RowAttributes:
    """Rows count from the start of the stretch. Each array is loaded when it is first needed."""

    def __init__(self, reader: RunReader, span: slice) -> None:
        self._reader = reader
        self._span = span
        self._count = span.stop - span.start
        unnamed = all(isinstance(part.array, RangeIds) for part in reader.ids)
        self._numbered = unnamed and not reader.record.removed  # ids are positions
        self._labelled = [part for part in reader.labels if part]
        self.id_type = common_type(reader.ids)
        self.label_type = common_type(self._labelled) if self._labelled else None
        self.label_matrix = any(len(part.shape) > 1 for part in self._labelled)

    @cached
    def ids(self) -> Array:
        return read_span(Joined(tuple(self._reader.ids)), self._span)

    @cached
    def metadata(self) -> RowMetadata:
        return RowMetadata(self._reader, self._span)

    def load_as(self, other: "RowAttributes") -> None:
        """Load now what the other has needed."""
        used = vars(other)
        if "ids" in used:
            self.ids_at(np.empty(0, np.int64))
        if "_labels" in used:
            self.labels_at(np.empty(0, np.int64))
        for name in self.metadata.types.keys() & list(other.metadata.loaded) if "metadata" in used else ():
            self.metadata.load(name)

    def ids_at(self, rows: Array) -> Array:
        if not self._numbered:
            return self.ids[rows]
        return rows + self._span.start if self._span.start else rows

    def labels_at(self, rows: Array) -> Array | None:
        """Where only some rows have a label, the others have None, or in a matrix no class."""
        if self.label_type is None:
            return None
        labels, known = self._labels
        found, lacking = labels[rows], rows == NO_HIT
        if labels.ndim > 1:
            found[lacking] = False
        elif known is not None or lacking.any():
            found = found.astype(object)
            found[lacking if known is None else lacking | ~known[rows]] = None
        return found

    def filter(self, only: Any, exclude: Any, label: Any, where: Any) -> Filter | None:
        """From what the user gave; None if that is nothing."""
        if only is None and exclude is None and label is None and where is None:
            return None
        labels = None if label is None else self._as_labels(label)
        condition = None if where is None else self.metadata.condition(where)
        return Filter(self._as_ids("only", only), self._as_ids("exclude", exclude), labels, condition)

    def allowed(self, wanted: Filter) -> Vector:
        allowed = np.ones(self._count, bool) if wanted.where is None else self.metadata.meeting(wanted.where)
        if wanted.only is not None:
            allowed &= self._having(wanted.only)
        if wanted.exclude is not None:
            allowed &= ~self._having(wanted.exclude)
        if wanted.labels is not None:
            labels, known = self._labels
            matching = np.zeros_like(allowed)
            for label in wanted.labels:
                matching |= labels[:, label] if labels.ndim > 1 else labels == label
            allowed &= matching if known is None else matching & known
        return allowed

    def _having(self, ids: Array) -> Vector:
        if not self._numbered:
            return having(self.ids, self._keys, ids)
        found = np.zeros(self._count + 2, bool)  # the two ends take the unknown ids
        found[np.clip(ids, self._span.start - 1, self._span.stop) - (self._span.start - 1)] = True
        return found[1:-1]

    def _as_ids(self, name: str, given: Any) -> Array | None:
        if isinstance(given, str) and _is_file(given) and given not in self.ids.astype(TEXT, copy=False):
            raise InputError(
                f"{given}: is a file, and no id of the run. Give the ids that it holds, as a list."
            )
        return None if given is None else as_stored(self._reader, as_ids(name, given, self.id_type))

    def _as_labels(self, given: Any) -> Array:
        run = self._reader.folder
        is_one = (
            isinstance(given, str | bytes)
            or not isinstance(given, Iterable)
            or getattr(given, "ndim", 1) == 0
        )
        values = [
            each.decode() if isinstance(each, bytes) else each for each in ([given] if is_one else given)
        ]
        if self.label_type is None:
            raise InputError(f"{run}: has no labels to filter by. Train with --labels, or filter by ids.")
        if self.label_type == TEXT:
            return np.array(list(map(str, values)), TEXT)
        classes, numbers = self._labelled[0].shape[1:], list(map(_number, values))
        for value, number in zip(values, numbers, strict=True):
            if number is None or (classes and number not in range(classes[0])):
                kind = f"the classes 0 to {classes[0] - 1}" if classes else "numbers"
                raise InputError(
                    f"{run}: its labels are {kind}, and {shown(str(value))!r} is none. "
                    "Give a label of this run."
                )
        if classes:
            return np.array(numbers, int)
        held = [_held_by(dtype, numbers) for dtype in self._source_label_types]
        return np.concatenate([each.astype(self.label_type) for each in held])

    @cached
    def _source_label_types(self) -> set[np.dtype]:
        return {_narrowest_float(part) if part.dtype.kind == "f" else part.dtype for part in self._labelled}

    @cached
    def _keys(self) -> Vector:
        return id_keys(self.ids)

    @cached
    def _labels(self) -> tuple[Array, Vector | None]:
        """And which rows have one, unless all have."""
        labels = np.zeros((self._count, *self._labelled[0].shape[1:]), self.label_type)
        known = np.zeros(self._count, bool)
        first = -self._span.start
        for part, rows in zip(self._reader.labels, self._reader.codes, strict=True):
            start, stop = max(first, 0), min(first + rows.shape[0], self._count)
            if part and start < stop:
                labels[start:stop] = read_span(part, slice(start - first, stop - first))
                known[start:stop] = True
            first += rows.shape[0]
        if self._reader.record.uses_labels and not (labelled := are_labelled(labels)).all():
            return labels, known & labelled
        return labels, None if len(self._labelled) == len(self._reader.datasets) else known


def _number(value: Any) -> int | float | None:
    text = {"true": "1", "false": "0"}.get(str(value).lower(), str(value))
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return None


def _narrowest_float(labels: Column) -> np.dtype:
    """Labels are stored as float64, and only their values tell what the source had."""
    for dtype in (np.dtype(np.float16), np.dtype(np.float32)):
        if fits_exactly(labels, dtype):
            return dtype
    return labels.dtype


def _held_by(dtype: np.dtype, numbers: list[Any]) -> Array:
    """As labels of that type would hold them: floats rounded, and of integers only those that it can."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = np.array(numbers, float).astype(dtype)
        if dtype == np.float16:  # which is so coarse that 0.5001 would match 0.5
            return rounded[
                (rounded.astype(str).astype(float) == numbers) | (rounded.astype(float) == numbers)
            ]
        return rounded
    least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.array([int(each) for each in numbers if least <= each <= most and each == int(each)], dtype)


def _is_file(name: str) -> bool:
    with suppress(OSError, ValueError):  # an id may be too long for a path
        return Path(name).is_file()
    return False
