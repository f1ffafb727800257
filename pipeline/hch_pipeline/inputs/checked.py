"""A training's request, with its input open and checked."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

from hch_core.checks import check_row_count
from hch_core.labels import check_classes
from hch_core.settings import Settings
from hch_pipeline.inputs.holdout import check_holdout
from hch_pipeline.inputs.opening import Inputs, open_inputs
from hch_pipeline.inputs.retraining import check_labels_kept
from hch_pipeline.options import Request
from hch_pipeline.progress import log
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.outputs.targets import check_no_input
from hch_storage.sources.description import describe
from hch_storage.sources.in_memory import located
from hch_storage.sources.metadata import with_metadata
from hch_storage.tables.columns import all_pieces
from hch_storage.tables.table import Wanted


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
            check_labels_kept(request, source)
            fingerprints = self.inputs.fingerprints()
        given = ({"metric": source.metric} if source.metric else {}) | (request.method or {})
        self.settings = None if request.method is None else Settings.of(**given)
        self.identity: dict[str, Any] = {
            "contents": fingerprints,
            "options": asdict(request.reading)
            | {"holdout": request.evaluation.holdout}
            | asdict(request.search_data),
            "settings": asdict(self.settings) if self.settings else None,
            "given": sorted(given),
        }

    def check_kept(self, names: Iterable[str]) -> None:
        """Refuse to replace these files and folders in `out` if the input is among them."""
        check_no_input((Location(self.request.out) / name for name in names), self.inputs.all_files)


def _opened(request: Request) -> Inputs:
    """A run that is the source keeps all its metadata, unless some is named."""
    names = tuple(request.search_data.metadata or ())
    wanted = Wanted(metadata=names, reads_metadata=True, partial_labels=request.uses_labels)
    inputs = open_inputs(request.source, request.reading, request.evaluation, wanted)
    return replace(inputs, source=with_metadata(inputs.source, names)) if names else inputs
