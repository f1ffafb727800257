"""The names that a run gives its files, and removing those alone."""

import re
from collections.abc import Collection

from hch_storage.folder.record import (
    ADDED,
    CODES,
    DATA,
    HISTORY,
    INDEX,
    MODEL,
    RECORD,
    REMOVED,
    SCRATCH,
    TRUTH,
)
from hch_storage.folder.scratch import remove_workspaces
from hch_storage.objects.layout import Layout, files, remove_own
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import DIGESTS

_ARRAY = {r"c(\.\d+)+": None, **files("zarr.json", DIGESTS)}
_ARRAY_NAMES = r"vectors|labels|ids|queries|query_labels|query_ids|neighbors|metadata_\d+(_known)?"
DATASET: Layout = {_ARRAY_NAMES: _ARRAY} | files("zarr.json")
_SEGMENT: Layout = {re.escape(DATA): DATASET, re.escape(CODES): _ARRAY}
_RUN: Layout = {**_SEGMENT, re.escape(TRUTH): _ARRAY, **files(MODEL)}
_CHANGE: Layout = {**_SEGMENT, re.escape(REMOVED): _ARRAY}
_WORK_FILES = {r"[a-z\d-]+\.bin": None}
_INDEX_WORK: Layout = {"work": {**_WORK_FILES, r"[a-z]+(-\d+)?": _WORK_FILES}}
_INDEX_PART: Layout = {**_INDEX_WORK, r"lists\.zarr": _ARRAY, r"(centres|directory|blocks-\d+)\.bin": None}
_PART_NAME = r"\d+-[0-9a-f]{6}"


def remove_content(folder: Location, run_id: str | None = None) -> None:
    """All of a run but its record."""
    remove_own(folder, _RUN)
    remove_additions(folder)
    remove_leftovers(folder, run_id)


def remove_run(folder: Location, run_id: str | None = None) -> None:
    remove_content(folder, run_id)
    (folder / RECORD).remove_file()


def remove_additions(folder: Location, kept: Collection[str] = ()) -> None:
    """What changes have stored, the history, and the parts of the index; but for those with these names."""
    for name, layout in ((ADDED, _CHANGE), (INDEX, _INDEX_PART), (HISTORY, {"ids|digests": _ARRAY})):
        parts = [
            part for part in (folder / name).names() if re.fullmatch(_PART_NAME, part) and part not in kept
        ]
        if parts:
            remove_own(folder / name, dict.fromkeys(parts, layout))
        (folder / name).remove_if_empty()


def remove_vectors(segment: Location) -> None:
    remove_own(segment / DATA, {"vectors": _ARRAY})


def remove_leftovers(folder: Location, run_id: str | None) -> None:
    """Scratch data, and the half-written files of processes that were killed."""
    remove_workspaces(folder / SCRATCH, run_id)
    if folder.local:
        remove_own(folder, {**_RUN, **files(RECORD)}, only_partial=True)
