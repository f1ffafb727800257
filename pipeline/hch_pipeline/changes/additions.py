"""Making stored rows a part of a finished run."""

from contextlib import suppress

from hch_core.arrays import Vector
from hch_core.errors import InputError
from hch_core.numerics.threads import on_threads
from hch_pipeline.changes.drift import with_added_error
from hch_pipeline.progress import log
from hch_pipeline.stages.encode import encode
from hch_storage.folder.change import Change
from hch_storage.folder.dataset import Dataset
from hch_storage.folder.index_building import extended_index
from hch_storage.folder.record import CODES, MODEL, Record
from hch_storage.folder.removal import remove_vectors
from hch_storage.folder.series import RUN_NAME, latest
from hch_storage.objects.location import Location


def with_rows(
    change: Change, dataset: Dataset, removed: Vector, source: str, contents: dict[str, str]
) -> Record:
    """Encode and index the rows that are stored in the change's folder. The record is yet to be committed."""
    reader = change.reader
    model = reader.model()
    codes = encode(reader.path / MODEL, model.bits, dataset.vectors, change.path / CODES, on_threads())
    entry = {"source": source, "contents": contents, "data": dataset.entry(), "codes": codes.entry()}
    index = extended_index(reader.index, change.path.name, dataset.vectors, codes) if reader.index else None
    record = with_added_error(change.applied(removed, entry, index), model, dataset.vectors)
    if not reader.record.keeps_vectors:
        remove_vectors(change.path)
    return record


def warn_if_superseded(run: Location) -> None:
    """For a change that names one version of a series."""
    if RUN_NAME.fullmatch((run := run.absolute()).name):
        with suppress(InputError, OSError):  # rights may reach no higher than the run
            if (newest := latest(series := run.sibling(""))) and newest.name != run.name:
                log.warning(
                    f"{run}: is not the latest of its series, so this change reaches no later version. "
                    f"For that, make it in {series}."
                )
