"""The rows that `dedup` looks at, in the order in which they are preferred."""

from dataclasses import dataclass, replace

import numpy as np

from hch_core.arrays import Array, Vector
from hch_core.checks import check_width
from hch_core.errors import InputError
from hch_core.numerics.threads import on_threads
from hch_pipeline.duplicates.request import DedupRequest
from hch_pipeline.inputs.arguments import data_arguments
from hch_pipeline.inputs.opening import Inputs, is_stored
from hch_pipeline.inputs.remembered import Remembered
from hch_pipeline.inputs.streaming import Stream
from hch_pipeline.joining.workplace import Workplace
from hch_pipeline.searching.rows import filter_of
from hch_pipeline.stages.ingest import ingest
from hch_storage.folder.finding import open_reader
from hch_storage.folder.reader import RunReader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.search.searcher import Searcher
from hch_storage.sources.fingerprints import fingerprint
from hch_storage.sources.in_memory import located
from hch_storage.tables.columns import Joined, read_all
from hch_storage.tables.table import Column, InMemory, Readable, Source


def preferred_rows(searcher: Searcher, request: DedupRequest) -> Vector:
    """The live stored rows that pass the filters; the one to keep rather than another comes first."""
    allowed = searcher.allowed(filter_of(request, searcher.attributes))
    rows = np.arange(searcher.reader.stored_rows) if allowed is None else np.flatnonzero(allowed)
    if request.prefer in ("first", "last"):
        return rows if request.prefer == "first" else rows[::-1]
    values, known = searcher.attributes.values_of(request.prefer.removeprefix("-"), "prefer")
    places = np.unique(values[rows], return_inverse=True)[1]
    places = places if request.prefer.startswith("-") else -places
    are_null = values[rows] != values[rows] if known is None else ~known[rows]
    return rows[np.lexsort((places, are_null))]


@dataclass(frozen=True)
class Others:
    """The rows of `--against`: those of a run, or of a file."""

    reader: RunReader | None
    stream: Stream | None

    @classmethod
    def opened(cls, request: DedupRequest, own: RunReader) -> "Others":
        given, model = data_arguments(request.against, {})[0], own.model
        with storage_faults(located(given)):
            if not isinstance(given, InMemory) and is_stored(location := Location.of(given)):
                return cls(_checked(open_reader(location.absolute(), trained=False), own), None)
            place = given if isinstance(given, InMemory) else Location.of(given).url
            columns = model.columns, model.column_names
            return cls(
                None, Stream.open(place, request.reading, *columns, True, remembered=Remembered.of(own))
            )

    @property
    def files(self) -> tuple[Readable, ...]:
        return self.stream.files if self.stream else ()

    @property
    def contents(self) -> str:
        return self.reader.manifest.content if self.reader else fingerprint(self.files)

    def stored(self, place: Workplace, skip_invalid: bool) -> tuple[tuple[Column, ...], Array]:
        """Their vectors, where the tasks can read them, and their ids."""
        if self.reader:
            return place.vectors_of(self.reader).parts, read_all(Joined(tuple(self.reader.ids)))
        assert self.stream
        source = Source(replace(self.stream.table, labels=None, metadata={}), ())
        inputs = Inputs(source, {}, 0, skip_invalid, None)
        data = ingest(inputs, place.work.location / "others", on_threads(1), 0)[0]
        ids = data.arrays.get("ids")
        return (data.vectors,), read_all(ids) if ids else np.arange(data.vectors.shape[0])


def _checked(other: RunReader, own: RunReader) -> RunReader:
    if other.root == own.root and other.manifest.content == own.manifest.content:
        raise InputError(f"{other.folder}: is the run itself, so every row would go. Leave out --against.")
    other.require_vectors("--against", or_decoded=True)
    check_width(str(other.folder), other.vectors[0].shape[1], own.model.columns)
    names = other.manifest.embedding, own.manifest.embedding
    if all(names) and names[0] != names[1]:
        raise InputError(
            f"{other.folder}: its vectors are of the embedding {names[0]}, and those of {own.folder} are of"
            f" {names[1]}. Embed both with one model."
        )
    return other
