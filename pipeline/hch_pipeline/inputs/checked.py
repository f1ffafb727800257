"""A training's request, with its input open and checked."""

import hashlib
import json
import posixpath
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

from hch_core.checks import check_row_count
from hch_core.labels import check_classes
from hch_core.settings import Settings
from hch_pipeline.execution.remote import version
from hch_pipeline.inputs.holdout import check_holdout
from hch_pipeline.inputs.opening import Inputs, open_inputs
from hch_pipeline.inputs.retraining import check_labels_kept
from hch_pipeline.inputs.source_files import contents_of, source_files
from hch_pipeline.options import Request
from hch_pipeline.progress import log
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record
from hch_storage.folder.source_files import SourceFiles
from hch_storage.folder.summaries import IngestSummary
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.outputs.targets import canonical, check_no_input
from hch_storage.sources.declared_types import declared_types
from hch_storage.sources.description import describe
from hch_storage.sources.hive import partitions_above
from hch_storage.sources.in_memory import located
from hch_storage.sources.metadata import with_metadata
from hch_storage.tables.columns import all_pieces
from hch_storage.tables.table import Wanted

# Raise it when the same files come to be read as other rows, so that no training shares those stored before.
_READ_AS_IN = 2


class CheckedRequest:
    """A request whose input is open and checked. Nothing has been written yet."""

    def __init__(self, request: Request) -> None:
        self.request = request
        with storage_faults(located(request.source)):
            self.inputs = _opened(request)
            source = self.inputs.source
            log.info(describe(source))
            check_row_count(source.rows.name, source.rows.vectors.shape[0])
            if request.uses_labels:
                check_classes(
                    source.rows.name, all_pieces(source.rows.labels) if source.rows.labels else None
                )
            check_holdout(self.inputs)
            if stored := self.trains_in_place:
                check_labels_kept(request, source, stored)
            self._fingerprints = fingerprints = self.inputs.fingerprints()
        self.contents = contents_of(self.inputs, fingerprints)
        given = ({"metric": source.metric} if source.metric else {}) | (request.method or {})
        given = request.search_data.default_settings(source.rows.vectors.shape[1]) | given
        self.settings = None if request.method is None else Settings.of(**given)
        self.identity: dict[str, Any] = {
            "contents": fingerprints,
            "options": request.identifying_options,
            "settings": asdict(self.settings) if self.settings else None,
            "given": sorted(given),
        }

    @property
    def trains_in_place(self) -> RunReader | None:
        """The version that is the source, if it is one of the run in `out`."""
        stored = self.inputs.stored
        is_own = (
            stored
            and stored.manifest.version
            and canonical(stored.root) == canonical(Location(self.request.out))
        )
        return stored if is_own else None

    def source_files(self, trained: RunReader) -> SourceFiles:
        ingested = trained.record.summaries[IngestSummary]
        return source_files(
            self.request.source, self.inputs, self._fingerprints, ingested, trained.stored_rows
        )

    def fresh_record(self) -> Record:
        """For a training that is yet to begin."""
        return Record(str(located(self.request.source)), self.identity, version(), self._rows_key())

    def _rows_key(self) -> str:
        """Of all that decides what is ingested."""
        request, holds_out = self.request, self.inputs.holdout or self.inputs.source.holdout_per_class
        deciding = [
            _READ_AS_IN,
            self.identity["contents"],
            asdict(request.reading),
            request.evaluation.holdout,
        ]
        deciding += [request.search_data.metadata, request.search_data.no_vectors, request.uses_labels]
        deciding += [request.search_data.types, self.contents]
        deciding.append(self.settings.seed if self.settings and holds_out else 0)
        paths = [f"/{file}" for file in self.inputs.files["source"]]
        folder = posixpath.commonpath(paths or ["/"])
        deciding.append([posixpath.relpath(path, folder) for path in paths])  # they may give ids or metadata
        deciding += map(
            partitions_above, self.inputs.files["source"][:1] if request.search_data.metadata else ()
        )
        return hashlib.sha256(json.dumps(deciding).encode()).hexdigest()[:32]

    def check_kept(self, names: Iterable[str]) -> None:
        """Refuse to replace these files and folders in `out` if the input is among them."""
        check_no_input((Location(self.request.out) / name for name in names), self.inputs.all_files)


def _opened(request: Request) -> Inputs:
    """A run that is the source keeps all its metadata, unless some is named."""
    names = tuple(request.search_data.metadata or ())
    types = declared_types(request.search_data.types)
    wanted = Wanted(metadata=names, reads_metadata=True, partial_labels=request.uses_labels, types=types)
    inputs = open_inputs(request.source, request.reading, request.evaluation, wanted)
    return replace(inputs, source=with_metadata(inputs.source, names, types)) if names else inputs
