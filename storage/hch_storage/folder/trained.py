"""What a training has left for all the versions that use its model."""

from dataclasses import dataclass, replace

from hch_core.errors import InputError
from hch_core.lazy import PickledBare, cached
from hch_core.model.base import Model
from hch_core.model.compact import CompactModel
from hch_core.model.fine import FineCoder
from hch_core.search.curve import Curve
from hch_storage.folder.index_files import IndexPart
from hch_storage.folder.manifest import StoredFile
from hch_storage.folder.model_file import read_model
from hch_storage.folder.names import FINE_MODEL, MODEL, TRUTH
from hch_storage.folder.record import Record
from hch_storage.folder.summaries import (
    EncodeSummary,
    EvaluateSummary,
    FineSummary,
    IndexSummary,
    IngestSummary,
)
from hch_storage.objects.array_file import read_arrays
from hch_storage.objects.checksums import damaged
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray


@dataclass(frozen=True, eq=False)
class Trained(PickledBare):
    """Versions share it, with all that it has loaded."""

    root: Location
    name: str  # of the training's folder
    record: Record
    file: StoredFile | None = None  # a copy of the record that never changes; None until that is saved

    @property
    def path(self) -> Location:
        return self.root / self.name

    @cached
    def model(self) -> Model:
        return self.read_model()

    @cached
    def fine(self) -> FineSummary | None:
        return self.record.summaries.get(FineSummary)

    @cached
    def fine_coder(self) -> FineCoder:
        return self.read_fine_coder()

    @cached
    def index(self) -> IndexSummary | None:
        return self.record.summaries.get(IndexSummary)

    @cached
    def index_parts(self) -> list[IndexPart]:
        """Of the rows that were stored when the index was built. The first has the lists' centres."""
        if not self.index:
            return []
        return [IndexPart(self.root / entry["path"], entry, self.index.centres) for entry in self.index.parts]

    @cached
    def indexed_rows(self) -> int:
        return sum(part.lists.shape[0] for part in self.index_parts)

    @cached
    def curve(self) -> Curve | None:
        summary = self.record.summaries.get(EvaluateSummary)
        return Curve(**summary.curve) if summary and summary.curve else None

    @property
    def truth(self) -> StoredArray | None:
        """The true neighbours that it found for its queries."""
        summary = self.record.summaries.get(EvaluateSummary)
        return StoredArray.of(self.path / TRUTH, summary.truth) if summary and summary.truth else None

    def read_model(self) -> Model:
        summaries = self.record.summaries
        model = read_model(self.path / MODEL, summaries[EncodeSummary].model)
        column_names = tuple(summaries[IngestSummary].data["column_names"])  # a model of format 1 lacks them
        return replace(model, column_names=column_names)

    def read_fine_coder(self) -> FineCoder:
        assert self.fine
        if self.fine.version > FineSummary.version:
            raise InputError(
                f"{self.path}: its fine codes have format version {self.fine.version}. Upgrade hch."
            )
        arrays = read_arrays(self.path / FINE_MODEL, self.fine.coder)
        assert isinstance(self.model, CompactModel)
        return FineCoder(self.model, **arrays)

    def with_record(self, record: Record) -> "Trained":
        return Trained(self.root, self.name, record)

    def saved(self, target: Location) -> "Trained":
        self.record.write(target)
        needed = [self.path / MODEL, *(part.path for part in self.index_parts)]
        needed += [self.truth.location] if self.truth else []
        needed += [self.path / FINE_MODEL] if self.fine else []
        paths = tuple(location.path_from(self.root) for location in needed)
        return replace(self, file=StoredFile(target.path_from(self.root), refers_to=paths))

    @classmethod
    def read(cls, root: Location, name: str, file: StoredFile) -> "Trained":
        if not (record := Record.read(root / file.path)):
            raise damaged(root / file.path, "is missing")
        return cls(root, name, record, file)
