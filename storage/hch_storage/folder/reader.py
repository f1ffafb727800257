"""What a finished run or ingested store holds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from hch_core.arrays import Vector
from hch_core.errors import DamageError, InputError
from hch_core.lazy import cached
from hch_core.model.base import Model
from hch_core.numerics.threads import Map
from hch_core.search.curve import Curve
from hch_storage.folder.dataset import Dataset, RangeIds
from hch_storage.folder.index_files import IndexFiles
from hch_storage.folder.live_rows import LiveRows, between
from hch_storage.folder.model_file import read_model
from hch_storage.folder.record import ADDED, CODES, DATA, HISTORY, MODEL, RECORD, REMOVED, TRUTH, Record
from hch_storage.folder.series import latest
from hch_storage.folder.summaries import EncodeSummary, EvaluateSummary, IndexSummary, IngestSummary
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, read_all
from hch_storage.tables.metadata import Metadata, joined_nullable
from hch_storage.tables.table import Nullable, Source, Table


@dataclass(frozen=True)
class RunReader:
    """The first segment is what was ingested; each `hch add` appends another.

    Positions count the rows that have not been removed.
    """

    folder: Location  # where run.json is
    record: Record

    @classmethod
    def find(cls, location: Location) -> "RunReader":
        """The run at `location`, or the latest of those in it; finished or not."""
        folder = location
        if (record := Record.read(folder)) is None:
            folder = latest(location) or location
            record = Record.read(folder)
        if record is None:
            state = f"is not a run's folder (no {RECORD})" if folder.exists() else "no such folder"
            raise InputError(f"{folder}: {state}. Give the --out of `hch train`.")
        return cls(folder, record)

    @classmethod
    def open(cls, location: Location, trained: bool = True) -> "RunReader":
        reader = cls.find(location)
        if not reader.record.complete:
            done = ", ".join(reader.record.stages) or "none"
            raise InputError(
                f"{reader.folder}: the run is unfinished (stages done: {done}). "
                "Wait for it, or run the command that began it again to resume."
            )
        if trained and not reader.trained:
            raise InputError(f"{reader.folder}: holds ingested data, and no model. Give it to `hch train`.")
        return reader

    @property
    def path(self) -> Location:
        return self.folder / self.record.folder

    @property
    def trained(self) -> bool:
        return "encode" in self.record.stages

    @cached
    def datasets(self) -> list[Dataset]:
        entries = [self.record.summaries[IngestSummary].data, *(added["data"] for added in self.record.added)]
        return [Dataset.of(path / DATA, entry) for path, entry in zip(self._segments, entries, strict=True)]

    @property
    def codes(self) -> list[LiveRows]:
        entries = [
            self.record.summaries[EncodeSummary].codes,
            *(added["codes"] for added in self.record.added),
        ]
        return self._live(map(StoredArray.of, (path / CODES for path in self._segments), entries))

    @property
    def vectors(self) -> list[LiveRows]:
        return self._live(dataset.vectors for dataset in self.datasets)

    @property
    def ids(self) -> list[LiveRows]:
        firsts = accumulate((dataset.source_rows for dataset in self.datasets), initial=0)
        return self._live(
            d.arrays.get("ids") or RangeIds(first, d.source_rows)
            for d, first in zip(self.datasets, firsts, strict=False)
        )

    @property
    def labels(self) -> list[LiveRows | None]:
        """None for a part that has none."""
        parts = zip(self.datasets, self.vectors, strict=True)
        return [
            replace(rows, array=data.arrays["labels"]) if "labels" in data.arrays else None
            for data, rows in parts
        ]

    @property
    def metadata(self) -> Metadata:
        return self.metadata_in(range(len(self.datasets)))

    def metadata_in(self, parts: Sequence[int]) -> Metadata:
        """Of the live rows of these parts."""
        vectors, columns = self.vectors, {}
        counts = [vectors[part].shape[0] for part in parts]
        for number, name in enumerate(self.datasets[0].metadata_names):
            stored = [(self.datasets[part].metadata[number], vectors[part].removed) for part in parts]
            live = [
                pair and Nullable(LiveRows(pair[0], gone), LiveRows(pair[1], gone)) for pair, gone in stored
            ]
            columns[name] = joined_nullable(live, counts)
        return columns

    @property
    def history(self) -> dict[str, StoredArray]:
        entry = self.record.history
        names = ("ids", "digests") if "ids" in entry else ()
        return {
            name: StoredArray.of(self.path / HISTORY / entry["name"] / name, entry[name]) for name in names
        }

    @property
    def rows(self) -> int:
        stored = sum(dataset.vectors.shape[0] for dataset in self.datasets)
        return stored - sum(array.shape[0] for array in self._removals)

    @cached
    def removed(self) -> Vector:
        """The sorted numbers of the removed rows, among all stored rows, part after part."""
        return np.sort(np.concatenate([np.empty(0, np.int64), *map(read_all, self._removals)]))

    @property
    def changed(self) -> bool:
        """Whether the rows are others than training stored."""
        return self.record.content_version != self.record.id

    @property
    def truth(self) -> StoredArray | None:
        """The true neighbours that training found for its queries."""
        summary = self.record.summaries.get(EvaluateSummary)
        return StoredArray.of(self.path / TRUTH, summary.truth) if summary and summary.truth else None

    @property
    def scores(self) -> dict[str, Any]:
        """As training measured them."""
        return self.record.summaries[EvaluateSummary].scores

    @cached
    def index(self) -> IndexFiles | None:
        summary = self.record.summaries.get(IndexSummary)
        return IndexFiles(self.folder, self.path, summary) if summary else None

    @cached
    def curve(self) -> Curve | None:
        summary = self.record.summaries.get(EvaluateSummary)
        return Curve(**summary.curve) if summary and summary.curve else None

    def require_vectors(self, purpose: str) -> None:
        if not self.record.keeps_vectors:
            raise InputError(
                f"{self.folder}: was trained with --no-vectors, and {purpose} needs the vectors. "
                "Train again from the source without that flag."
            )

    @property
    def _segments(self) -> list[Location]:
        return [self.path, *(self.path / ADDED / added["name"] for added in self.record.added)]

    @property
    def _removals(self) -> list[StoredArray]:
        return [
            StoredArray.of(self.path / ADDED / each["name"] / REMOVED, each["places"])
            for each in self.record.removed
        ]

    def _live(self, arrays: Iterable[StoredArray | RangeIds]) -> list[LiveRows]:
        edges = pairwise(accumulate((dataset.vectors.shape[0] for dataset in self.datasets), initial=0))
        return [
            LiveRows(array, between(self.removed, *edge)) for array, edge in zip(arrays, edges, strict=True)
        ]

    def model(self) -> Model:
        model = read_model(self.path / MODEL, self.record.summaries[EncodeSummary].model)
        return replace(model, column_names=self.datasets[0].column_names)  # a model of format 1 lacks them

    def as_source(self) -> Source:
        """The stored rows, to train on or to encode."""
        self.require_vectors("reading it as a source")
        first, name = self.datasets[0].arrays, str(self.folder)
        labels = [part for part, rows in zip(self.labels, self.vectors, strict=True) if rows.shape[0]]
        numbered = not self.record.removed and not any("ids" in dataset.arrays for dataset in self.datasets)
        rows = Table(
            name,
            Joined(tuple(self.vectors)),
            Joined(tuple(filter(None, labels))) if labels and all(labels) else None,
            None if numbered else Joined(tuple(self.ids)),
            self.datasets[0].column_names,
            self.metadata,
        )
        queries = None
        if "queries" in first:
            queries = Table(
                f"{name}[queries]", first["queries"], first.get("query_labels"), first.get("query_ids")
            )
        neighbors = None if self.changed else first.get("neighbors")
        metric = self.record.summaries[IngestSummary].metric
        notes = ("labels set aside, since some rows have none",) if any(labels) and not all(labels) else ()
        return Source(
            rows,
            (self.folder / RECORD,),
            queries,
            neighbors,
            metric,
            notes=notes,
            offered=tuple(rows.metadata),
        )

    def verify(self, run: Map) -> int:
        """Read every object against its checksum. Returns their number, or raises, naming all the damaged."""
        dropped = () if self.record.keeps_vectors else ("vectors",)
        arrays = [
            array for data in self.datasets for name, array in data.arrays.items() if name not in dropped
        ]
        arrays += [*self._removals, *self.history.values()]
        arrays += [*(part.stored for part in self.codes), *filter(None, [self.truth])] if self.trained else []
        checks: list[Callable[[], object]] = [array.check_metadata for array in arrays] + (
            [self.model] if self.trained else []
        )
        checks += [partial(array.shard, shard) for array in arrays for shard in array.shards]
        checks += self.index.checks() if self.index else []
        if faults := [fault for fault in run(_fault, checks) if fault]:
            raise DamageError("\n".join(faults))
        return len(checks)


def _fault(check: Callable[[], object]) -> str | None:
    try:
        check()
    except DamageError as error:
        return str(error)
    return None


@contextmanager
def finished_run(run: str, trained: bool = True) -> Iterator[RunReader]:
    """The run that a command names. A storage fault within the block is reported under its name."""
    with storage_faults(location := Location(run)):
        yield RunReader.open(location, trained)
