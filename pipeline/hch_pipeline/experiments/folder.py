"""An experiment's folder: whose it is, the source stored in it, and starting again."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from hch_core.checks import check_row_count
from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import on_threads
from hch_pipeline.inputs.opening import Inputs
from hch_pipeline.reports.publishing import OUTPUTS
from hch_pipeline.stages.ingest import ingest
from hch_storage.folder.dataset import Dataset
from hch_storage.folder.removal import DATASET
from hch_storage.folder.requests import differences
from hch_storage.objects.claim import claim, lasting_names
from hch_storage.objects.formats import ForeignFileError, Format
from hch_storage.objects.layout import Layout, files, remove_own
from hch_storage.objects.location import Location

MANIFEST = "experiment.json"
CELLS = "cells"
SCRATCH = "scratch"
_DATA = "data"
_STORED_SOURCE: Layout = {**DATASET, r"truth-[0-9a-f]{20}\.bin": None}
_CELL_FILES = {r"[0-9a-f]{20}\.json": None}
# Version 2 stores text in small chunks, which a reader of version 1 would take for damage.
_FORMAT = Format("hch-experiment", "the record of an experiment", migrations=(dict,))


@dataclass
class Manifest:
    """experiment.json."""

    kind: str  # "comparison" or "sweep"
    request: dict[str, Any]  # the source's fingerprints, and how it was read
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    data: dict[str, Any] | None = None  # the stored source, once it is whole
    results: dict[str, Any] | None = None  # of the last grid that was finished

    def write(self, folder: Location) -> None:
        _FORMAT.write(folder / MANIFEST, vars(self))

    @classmethod
    def read(cls, folder: Location) -> "Manifest | None":
        """None where the folder is no experiment's."""
        with suppress(ForeignFileError):
            if content := _FORMAT.read(folder / MANIFEST):
                return cls(**content)
        return None


class Folder:
    """A claimed folder. The source is stored beside an older one, which goes only once the new is whole."""

    def __init__(self, out: Location, fresh: Manifest, overwrite: bool) -> None:
        self.out = out
        self._found = _found(out, overwrite)
        changes = _changes(self._found, fresh) if self._found else []
        overwrite = overwrite or bool(changes and not (out / CELLS).names())  # nothing would be lost
        if changes and not overwrite:
            raise InputError(
                f"{out}: holds another experiment: {'; '.join(changes)}. "
                "Choose another --out, or pass --overwrite to replace it."
            )
        self._new = not (out / MANIFEST).exists()
        self._keeps_cells = bool(self._found and not changes and not (overwrite and self._found.results))
        self.manifest = self._found if self._found and not overwrite else fresh

    @property
    def data(self) -> Location:
        return self.out / _DATA / self.manifest.id

    @property
    def dataset(self) -> Dataset:
        assert self.manifest.data is not None
        return Dataset.of(self.data, self.manifest.data)

    def store(self, inputs: Inputs) -> None:
        """Ingest the source. If it proves bad, the folder is left as it was found."""
        if self._new:
            self.manifest.write(self.out)
        try:
            dataset = ingest(inputs, self.data, on_threads(1), seed=0)[0]
            check_row_count(inputs.source.rows.name, dataset.vectors.shape[0])
        except InputError:
            self._remove(_DATA, {self.manifest.id: _STORED_SOURCE})
            if self._new:
                remove_own(self.out, files(MANIFEST))
            raise
        if not (self._new or self._keeps_cells):
            self._remove(CELLS, _CELL_FILES)
            remove_own(self.out, OUTPUTS)
        self.manifest.data = dataset.entry()
        self.manifest.write(self.out)
        self._remove(_DATA, {f"(?!{self.manifest.id})[0-9a-f]{{12}}": _STORED_SOURCE})

    def _remove(self, subfolder: str, layout: Layout) -> None:
        remove_own(self.out / subfolder, layout)
        (self.out / subfolder).remove_if_empty()


@contextmanager
def claimed(out: Location, fresh: Manifest, overwrite: bool) -> Iterator[Folder]:
    existed = out.exists()
    if existed and not out.is_folder():
        raise InputError(f"{out}: is a file, not a folder. Choose another --out.")
    _found(out, overwrite)  # a foreign folder is refused before the claim is written there
    try:
        with claim(out):
            yield Folder(out, fresh, overwrite)
    finally:
        if not existed:
            out.remove_if_empty()


def _found(out: Location, overwrite: bool) -> Manifest | None:
    """The experiment to go on from; None if there is nothing to keep. Refuses a folder that is not ours."""
    try:
        manifest = Manifest.read(out)
    except DamageError:
        if overwrite:
            return None
        raise
    names = lasting_names(out, MANIFEST)
    if names and not manifest:
        raise InputError(
            f"{out}: holds other things than an experiment, such as {names[0]}. Choose a new or empty folder."
        )
    return manifest if manifest and manifest.data else None


def _changes(found: Manifest, fresh: Manifest) -> list[str]:
    return (
        [f"it is a {found.kind}"] if found.kind != fresh.kind else differences(found.request, fresh.request)
    )
