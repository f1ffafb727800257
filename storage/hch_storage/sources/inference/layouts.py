"""Finding the vectors, labels, ids, queries and ground truth among a file's named arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from hch_core.errors import InputError
from hch_storage.sources.columns import Bundle, Stored
from hch_storage.sources.inference.forms import (
    NUMERIC,
    as_ids,
    as_labels,
    as_neighbors,
    as_vectors,
    check_length,
    upright,
)
from hch_storage.sources.inference.metadata import from_array, gaps_marked
from hch_storage.sources.inference.names import VECTORS, Key, role
from hch_storage.sources.read_options import NONE, ReadOptions
from hch_storage.sources.refusals import NoSuchColumnError, listed, shown
from hch_storage.tables.metadata import Metadata
from hch_storage.tables.table import EVERYTHING, Column, Source, Table, Wanted

_METRICS = {"angular": "cosine", "cosine": "cosine", "euclidean": "euclidean", "l2": "euclidean"}
_OPTIONS = {"labels": "--label-column", "ids": "--id-column"}
_PLACE_KEY, _PLACE_QUERIES_PER_CLASS = "pca_feats", 20


@dataclass
class Layout:
    """One reading of a bundle. It remembers which arrays it used, to report the others."""

    name: str
    bundle: Bundle
    options: ReadOptions
    _used: set[str] = field(default_factory=set)

    def source(self, wanted: Wanted) -> Source:
        key = self._vectors_key(wanted.metadata)
        query_key = self._queries_key(key)
        in_columns = self._samples_in_columns(key, query_key)
        rows = self._table(key, in_columns, wanted)
        if wanted.reads_metadata:
            rows = replace(rows, metadata=self._metadata(wanted.metadata, rows.vectors.shape[0]))
        queries = self._table(query_key, in_columns, wanted, beside=key) if query_key else None
        truth = self._only(self._having("neighbors"), "ground truth", None) if queries else None
        neighbors = as_neighbors(self._title(truth), self._take(truth)) if truth else None
        notes = [*self.bundle.notes, *(["one sample per column"] if in_columns else [])]
        if unused := [name for name in self.bundle.arrays if name not in self._used]:
            notes.append(f"set aside: {listed(unused)}")
        distance = self.bundle.distance
        if distance and distance not in _METRICS:
            notes.append(f"its distance, {shown(distance)}, is neither cosine nor Euclidean")
        holdout = _PLACE_QUERIES_PER_CLASS if key == _PLACE_KEY and rows.labels and not queries else 0
        offered = tuple(name for name in self.bundle.arrays if name != key)
        metric = _METRICS.get(distance or "")
        return Source(rows, (), queries, neighbors, metric, holdout, tuple(notes), offered)

    def labels(self, rows: int | None, partial: bool = False) -> Column:
        return self._labels(self._wanted("labels", self.options.label_column, rows), rows, partial)

    def _labels(self, key: str, rows: int | None, partial: bool) -> Column:
        name, array = self._title(key), upright(self._take(key), rows)
        return as_labels(name, gaps_marked(name, array) if partial else array)

    def ids(self, rows: int | None) -> Column:
        key = self._wanted("ids", self.options.id_column, rows)
        return as_ids(self._title(key), upright(self._take(key), rows))

    def neighbors(self) -> Column:
        key = self._wanted("neighbors", None, None)
        return as_neighbors(self._title(key), self._take(key))

    def _wanted(self, what: str, choice: str | None, rows: int | None) -> str:
        """The array to take from a file that was given for `what` alone."""
        names = list(self.bundle.arrays)
        if len(names) == 1:
            return names[0]
        if choice not in (None, NONE):
            return self._existing(choice, _OPTIONS[what])
        found = self._having(what) or names
        fitting = [name for name in found if rows in self.bundle.arrays[name].shape]
        if key := self._only(fitting or found, what, _OPTIONS.get(what)):
            return key
        raise InputError(f"{self.name}: holds no arrays. Give a file of {what}.")

    def _metadata(self, names: Iterable[str], rows: int) -> Metadata:
        found = (name for name in names if name in self.bundle.arrays)
        return {name: from_array(self._title(name), upright(self._take(name), rows), rows) for name in found}

    def _vectors_key(self, metadata: Iterable[str]) -> str:
        names = list(self.bundle.arrays)
        if names == [""]:
            return ""
        if self.options.key is not None:
            return self._existing(self.options.key, "--key")
        chosen = (self.options.label_column, self.options.id_column, *metadata)
        possible = [name for name in self._having("vectors") if name not in chosen]
        matrices = [name for name in possible if _is_matrix(self.bundle.arrays[name])]
        shaped = [name for name in possible if self.bundle.arrays[name].shape]
        numeric = [name for name in shaped if self.bundle.arrays[name].dtype.kind in NUMERIC]
        found = matrices or numeric or shaped
        found = [name for name in found if not Key.of(name).is_test] or found
        usual = [name for name in found if Key.of(name).topic in VECTORS | {""}]
        if key := self._only(usual or found, "vectors", "--key"):
            return key
        raise InputError(
            f"{self.name}: holds no array of vectors, only: {self._inventory(names) or 'nothing'}."
            " Choose one with --key, or give another file."
        )

    def _queries_key(self, key: str) -> str | None:
        own = Key.of(key)
        if own.is_test:
            return None
        tests = [name for name in self._having("vectors") if Key.of(name).is_test]
        tests = [name for name in tests if Key.of(name).folder == own.folder]
        usual = VECTORS | {""}
        found = [name for name in tests if Key.of(name).topic == own.topic] or [
            name for name in tests if {own.topic, Key.of(name).topic} <= usual
        ]
        return self._only(found, "queries", None)

    def _samples_in_columns(self, key: str, query_key: str | None) -> bool:
        if self.options.samples_in:
            return self.options.samples_in == "columns"
        shape = self.bundle.arrays[key].shape
        if len(shape) < 2:
            return False
        if labels := self._partner("labels", key, None):
            lengths = self.bundle.arrays[labels].shape
            return shape[0] not in lengths and shape[-1] in lengths
        other = self.bundle.arrays[query_key].shape if query_key else shape
        return other[1:] != shape[1:] and other[:-1] == shape[:-1]

    def _table(self, key: str, in_columns: bool, wanted: Wanted, beside: str | None = None) -> Table:
        array = self._take(key)
        vectors = as_vectors(self._title(key), array.transposed() if in_columns else array)
        rows, labels, ids = vectors.shape[0], None, None
        if wanted.labels and (name := self._partner("labels", key, beside, wanted)):
            labels = self._labels(name, rows, wanted.partial_labels)
            check_length(self._title(name), labels, rows, _OPTIONS["labels"])
        if name := self._partner("ids", key, beside):
            ids = as_ids(self._title(name), upright(self._take(name), rows))
            check_length(self._title(name), ids, rows, _OPTIONS["ids"])
        return Table(self._title(key), vectors, labels, ids)

    def _partner(self, what: str, key: str, beside: str | None, wanted: Wanted = EVERYTHING) -> str | None:
        """The labels or ids of the vectors `key`, which are the queries of `beside` if that is given."""
        choice = self.options.label_column if what == "labels" else self.options.id_column
        if choice == NONE or not key:
            return None
        if choice is not None and beside is None:
            return self._existing(choice, _OPTIONS[what])
        own = Key.of(key)
        names = wanted.as_labels(self._having(what))
        if choice is not None:
            names = [name for name in self.bundle.arrays if Key.of(name).topic == Key.of(choice).topic]
        near = {name: Key.of(name) for name in names if name != key and Key.of(name).folder == own.folder}
        found = [name for name, other in near.items() if other.split == own.split]
        if not found:
            alike = [name for name, other in near.items() if other.is_test == own.is_test]
            found = [name for name in alike if own.is_test or not (own.split and near[name].split)]
        return self._only(found, what, _OPTIONS[what])

    def _having(self, what: str) -> list[str]:
        names = [name for name in self.bundle.arrays if role(name) == what]
        if what != "ids":
            return names
        arrays = self.bundle.arrays  # vectors of words may well be named as the words are
        return [name for name in names if not (arrays[name].dtype.kind == "f" and _is_matrix(arrays[name]))]

    def _only(self, found: list[str], what: str, option: str | None) -> str | None:
        if len(found) > 1:
            remedy = f"Choose one with {option}" if option else "Save the right one in a file of its own"
            raise InputError(
                f"{self.name}: several arrays could be the {what}: {self._inventory(found)}. {remedy}."
            )
        return found[0] if found else None

    def _existing(self, name: str, option: str) -> str:
        if name.strip("/") not in self.bundle.arrays:
            raise NoSuchColumnError(
                f"{self.name}: has no array {shown(name)!r}."
                f" Pass {option} one of: {self._inventory(self.bundle.arrays)}.",
                option,
            )
        return name.strip("/")

    def _inventory(self, names: Iterable[str]) -> str:
        return listed((f"{name} {self.bundle.arrays[name].shape}" for name in names), limit=20)

    def _take(self, name: str) -> Stored:
        self._used.add(name)
        return self.bundle.arrays[name]

    def _title(self, key: str) -> str:
        return f"{self.name}[{shown(key)}]" if key else self.name


def _is_matrix(array: Stored) -> bool:
    return array.dtype.kind in NUMERIC + "c" and sum(length > 1 for length in array.shape) > 1
