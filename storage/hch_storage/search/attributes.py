"""The ids, labels and metadata of a stretch of a run's rows, and the rows that a filter lets through."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Vector
from hch_core.errors import InputError
from hch_core.labels import are_labelled
from hch_core.lazy import cached
from hch_core.search.rescoring import NO_HIT
from hch_storage.folder.as_source import ids_are_rows
from hch_storage.folder.reader import RunReader
from hch_storage.search.conditions import parse_condition
from hch_storage.search.filters import Filter
from hch_storage.search.ids import as_ids, as_stored, having, id_keys
from hch_storage.search.metadata import RowMetadata
from hch_storage.search.row_columns import RowColumn, Values, with_none
from hch_storage.sources.refusals import shown
from hch_storage.tables.columns import fits_exactly
from hch_storage.tables.table import Column


class RowAttributes:
    """Rows count from the start of the stretch. Each array is loaded when it is first needed."""

    def __init__(self, reader: RunReader, span: slice) -> None:
        self._reader = reader
        self._span = span
        self._count = span.stop - span.start
        self._ids_are_rows = ids_are_rows(reader)
        self._labelled = [labels for data in reader.datasets if (labels := data.arrays.get("labels"))]
        self.id_type = reader.id_type
        self.label_type = reader.type_of("labels")
        self.label_matrix = any(len(part.shape) > 1 for part in self._labelled)
        self._ids = RowColumn(reader, span, "ids", self.id_type)
        self._labels = None if self.label_type is None else RowColumn(reader, span, "labels", self.label_type)

    @cached
    def live_ids(self) -> Array:
        ids = self._ids.whole.values
        return np.delete(ids, self._reader.removed) if self._reader.deletions else ids

    @cached
    def metadata(self) -> RowMetadata:
        return RowMetadata(self._reader, self._span)

    def load_as(self, other: "RowAttributes", extends: bool) -> None:
        """Load now what the other has needed. If this `extends` its rows, only the new ones are read."""
        self._ids.load_as(other._ids, extends)
        if self._labels and other._labels:
            self._labels.load_as(other._labels, extends)
        if "metadata" in vars(other):
            self.metadata.load_as(other.metadata, extends)

    def ids_at(self, rows: Array) -> Array:
        return rows + self._span.start if self._ids_are_rows else self._ids.whole.values[rows]

    def labels_at(self, rows: Array, load_all: bool = True) -> Array | None:
        """Where only some rows have a label, the others have None, or in a matrix no class."""
        if not self._labels:
            return None
        if load_all:  # they are small, and most searches want them again
            _ = self._labels.whole
        found, lacking = self._with_gaps(self._labels.at(rows.clip(0))), rows == NO_HIT
        if self.label_matrix:
            found.values[lacking] = False
            return found.values
        if len(self._labelled) < len(self._reader.fragments):  # so that the type is the same for any hits
            found = found._replace(values=found.values.astype(object))
        return with_none(found, lacking)

    def values_of(self, word: str, flag: str) -> Values:
        """All of the column that the user names with that flag: of the metadata, or else the labels."""
        if word == "label" and word not in self.metadata.types and self._labels and not self.label_matrix:
            return self._with_gaps(self._labels.whole)
        return self.metadata.single_values(word, flag)

    def filter(self, only: Any, exclude: Any, label: Any, where: Any, params: Any = None) -> Filter | None:
        """From what the user gave; None if that is nothing."""
        if params and where is None:
            raise InputError("params gives values to a condition. Give where too, such as 'owner = :who'.")
        if only is None and exclude is None and label is None and where is None:
            return None
        condition = None if where is None else parse_condition(where, params)
        labels = None if label is None else self._as_labels(label)
        return Filter(self._as_ids("only", only), self._as_ids("exclude", exclude), labels, condition)

    def allowed(self, wanted: Filter) -> Vector:
        """For each stored row, whether it passes."""
        if wanted.where is None:
            allowed = np.ones(self._count, bool)
        else:
            self.metadata.check(wanted.where)
            allowed = self.metadata.meeting(wanted.where)
        if wanted.only is not None:
            allowed &= self._having(wanted.only)
        if wanted.exclude is not None:
            allowed &= ~self._having(wanted.exclude)
        if wanted.labels is not None and self._labels:
            labels, known = self._with_gaps(self._labels.whole)
            matching = np.zeros_like(allowed)
            for label in wanted.labels:
                matching |= labels[:, label] if self.label_matrix else labels == label
            allowed &= matching if known is None else matching & known
        return allowed

    def _with_gaps(self, labels: Values) -> Values:
        """In a run that learned from labels, -1 and empty text stand for none."""
        if self.label_matrix or not self._reader.record.uses_labels:
            return labels
        labelled = are_labelled(labels.values.ravel()).reshape(labels.values.shape)
        return labels._replace(known=labelled if labels.known is None else labelled & labels.known)

    def _having(self, ids: Array) -> Vector:
        if self._ids_are_rows:
            rows = ids
        elif self._reader.is_worth_looking_up(len(ids)):
            rows = self._reader.rows_with(
                ids, self.ids_at if self._count == self._reader.stored_rows else None
            )[0]
        else:
            return having(self._ids.whole.values, self._keys, ids)
        found = np.zeros(self._count + 2, bool)  # the two ends take the rows outside the stretch
        found[np.clip(rows, self._span.start - 1, self._span.stop) - (self._span.start - 1)] = True
        return found[1:-1]

    def _as_ids(self, name: str, given: Any) -> Array | None:
        if given is None:
            return None
        reader = self._reader
        if (
            isinstance(given, str)
            and _is_file(given)
            and not len(reader.rows_with(np.array([given], TEXT))[0])
        ):
            raise InputError(
                f"{given}: is a file, and no id of the run. Give the ids that it holds, as a list."
            )
        return as_stored(reader, as_ids(name, given, self.id_type))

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
        return id_keys(self._ids.whole.values)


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
