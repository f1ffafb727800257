"""What a finished run or ingested store holds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from hch_core.arrays import Array
from hch_core.errors import DamageError, InputError
from hch_core.model.base import Model
from hch_core.numerics.threads import Map
from hch_storage.folder.dataset import Dataset, RangeIds
from hch_storage.folder.record import ADDED, CODES, DATA, MODEL, RECORD, TRUTH, Record
from hch_storage.folder.series import latest
from hch_storage.folder.summaries import EncodeSummary, EvaluateSummary, IngestSummary
from hch_storage.model_file import read_model
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.sources import Source, Table
from hch_storage.sources.columns import Joined


class Shard(NamedTuple):
    """One shard of an array, and the position of its first row among all of the run's."""

    array: StoredArray
    number: int
    first: int

    def read(self) -> Array:
        return self.array.shard(self.number)


@dataclass(frozen=True)
class RunReader:
    """The first segment is what was ingested; each `hch add` appends another."""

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
    def place(self) -> Location:
        return self.folder / self.record.folder

    @property
    def trained(self) -> bool:
        return "encode" in self.record.stages

    @cached_property
    def datasets(self) -> list[Dataset]:
        entries = [self.record.summaries[IngestSummary].data, *(added["data"] for added in self.record.added)]
        return [Dataset.of(place / DATA, entry) for place, entry in zip(self._segments, entries, strict=True)]

    @property
    def codes(self) -> list[StoredArray]:
        entries = [
            self.record.summaries[EncodeSummary].codes,
            *(added["codes"] for added in self.record.added),
        ]
        return [
            StoredArray.of(place / CODES, entry) for place, entry in zip(self._segments, entries, strict=True)
        ]

    @property
    def vectors(self) -> list[StoredArray]:
        return [dataset.vectors for dataset in self.datasets]

    @property
    def ids(self) -> list[StoredArray | RangeIds]:
        parts, first = list[StoredArray | RangeIds](), 0
        for dataset in self.datasets:
            parts.append(dataset.arrays.get("ids") or RangeIds(first, dataset.source_rows))
            first += dataset.source_rows
        return parts

    @property
    def rows(self) -> int:
        return sum(part.shape[0] for part in self.vectors)

    @property
    def truth(self) -> StoredArray | None:
        """The true neighbours that training found for its queries."""
        summary = self.record.summaries.get(EvaluateSummary)
        return StoredArray.of(self.place / TRUTH, summary.truth) if summary else None

    @property
    def scores(self) -> dict[str, Any]:
        """As training measured them."""
        return self.record.summaries[EvaluateSummary].scores

    @property
    def _segments(self) -> list[Location]:
        return [self.place, *(self.place / ADDED / added["name"] for added in self.record.added)]

    def model(self) -> Model:
        model = read_model(self.place / MODEL, self.record.summaries[EncodeSummary].model)
        return replace(model, column_names=self.datasets[0].column_names)  # a model of format 1 lacks them

    @contextmanager
    def unreplaced(self, always: bool = False) -> Iterator[None]:
        """After reads that meet damage, or `always`: raise if another run has taken this one's place."""
        try:
            yield
        except DamageError:
            self._watch.check()
            raise
        if always:
            self._watch.check()

    @cached_property
    def _watch(self) -> "_Watch":
        return _Watch(self.folder, self.record)

    def as_source(self) -> Source:
        """The stored rows, to train on or to encode."""
        datasets, name = self.datasets, str(self.folder)
        first, labels = datasets[0].arrays, [d.arrays["labels"] for d in datasets if "labels" in d.arrays]
        rows = Table(
            name,
            Joined(tuple(self.vectors)),
            Joined(tuple(labels)) if len(labels) == len(datasets) else None,
            Joined(tuple(self.ids)) if any("ids" in dataset.arrays for dataset in datasets) else None,
            datasets[0].column_names,
        )
        queries = None
        if "queries" in first:
            queries = Table(
                f"{name}[queries]", first["queries"], first.get("query_labels"), first.get("query_ids")
            )
        neighbors = None if self.record.added else first.get("neighbors")
        metric = self.record.summaries[IngestSummary].metric
        return Source(rows, (self.folder / RECORD,), queries, neighbors, metric)

    def verify(self, run: Map) -> int:
        """Read every object against its checksum. Returns their number, or raises, naming all the damaged."""
        arrays = [array for dataset in self.datasets for array in dataset.arrays.values()]
        arrays += [*self.codes, *filter(None, [self.truth])] if self.trained else []
        checks: list[Callable[[], object]] = [array.check_metadata for array in arrays] + (
            [self.model] if self.trained else []
        )
        checks += [partial(array.shard, shard) for array in arrays for shard in array.shards]
        if faults := [fault for fault in run(_fault, checks) if fault]:
            raise DamageError("\n".join(faults))
        return len(checks)


class _Watch:
    """Whether a folder still holds a run where its record said. On a disk, that mostly takes one `stat`."""

    def __init__(self, folder: Location, record: Record) -> None:
        self._folder, self._run = folder, (record.id, record.folder)
        self._path, self._seen = (folder / RECORD).local, None

    def check(self) -> None:
        stamp: Any = None
        with suppress(OSError):
            if self._path:
                status = self._path.stat()
                stamp = status.st_ino, status.st_mtime_ns, status.st_size
        if stamp is None or stamp != self._seen:
            now = Record.read(self._folder)
            if now is None or (now.id, now.folder) != self._run:
                raise InputError(
                    f"{self._folder}: the run was replaced or removed since it was opened. Open it again."
                )
            self._seen = stamp


def _fault(check: Callable[[], object]) -> str | None:
    try:
        check()
    except DamageError as error:
        return str(error)
    return None


def shards_of(parts: list[StoredArray]) -> Iterator[Shard]:
    first = 0
    for part in parts:
        yield from (Shard(part, number, first + part.rows_of(number).start) for number in part.shards)
        first += part.shape[0]
