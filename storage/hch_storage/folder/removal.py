"""The names that a run gives its files, as patterns, so that nothing else is ever removed."""

import re

from hch_storage.folder import names
from hch_storage.folder.id_index import ID_INDEX
from hch_storage.objects.layout import Layout, files
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import DIGESTS

_PART = names.PART_NAME.pattern
_PART_FILES = {rf"{_PART}\.bin": None}
_WORK_FILES = {r"[a-z\d-]+\.bin": None}
_ARRAY_NAMES = r"vectors|labels|ids|queries|query_labels|query_ids|neighbors|metadata_\d+(_known)?"

# Its description goes first, so that no Zarr library reads missing chunks as zeros.
ARRAY: Layout = {**files("zarr.json", DIGESTS), r"c(\.\d+)+": None}
DATASET: Layout = {_ARRAY_NAMES: ARRAY, ID_INDEX: {r"(edges|segment-\d+)\.bin": None}, **files("zarr.json")}
_INDEX_PART: Layout = {
    "work": {**_WORK_FILES, r"[a-z]+(-\d+)?": _WORK_FILES},
    r"lists\.zarr": ARRAY,
    r"(centres|directory|blocks-\d+)\.bin": None,
}

_OLDER_ROWS: Layout = {re.escape(names.OLDER_DATA): DATASET, re.escape(names.CODES_COPY): ARRAY}
_OLDER_RUN: Layout = {
    **_OLDER_ROWS,
    **files(names.MODEL),
    re.escape(names.TRUTH): ARRAY,
    names.INDEX: {_PART: _INDEX_PART},
    names.OLDER_ADDED: {_PART: {**_OLDER_ROWS, re.escape(names.OLDER_REMOVED): ARRAY}},
    names.OLDER_HISTORY: {_PART: {"ids|digests": ARRAY}},
}
_OLDER_STAGED: Layout = {re.escape(names.OLDER_STAGED): {**_OLDER_RUN, **files(names.RECORD)}}

_TRAINING: Layout = {
    **_OLDER_RUN,
    **_OLDER_STAGED,
    **files(names.RECORD, names.FINE_MODEL),
    names.RECORDS: {rf"{_PART}\.json": None},
    names.CODES: {_PART: ARRAY},
    names.FINE: {_PART: {**ARRAY, **_INDEX_PART}},
}
_RUN: Layout = {
    **_OLDER_RUN,
    **_OLDER_STAGED,
    **files(names.RECORD),
    names.VERSIONS: {r"\d+\.json": None},
    names.FRAGMENTS: {_PART: DATASET, **_PART_FILES},
    names.DELETIONS: _PART_FILES,
    names.EDITS: _PART_FILES,
    names.UPDATES: _PART_FILES,
    names.SOURCES: _PART_FILES,
}
TRAINING: Layout = {**_TRAINING, names.ASIDE: {**_RUN, names.TRAINING_NAME.pattern: _TRAINING}}
RUN: Layout = {**_RUN, names.TRAINING_NAME.pattern: TRAINING}


def is_run_file(name: str) -> bool:
    """Whether a run, or one of its trainings, has a file or folder of that name."""
    return name == names.SCRATCH or any(re.fullmatch(pattern, name) for pattern in (*RUN, *TRAINING))


def remove_joins(root: Location) -> None:
    """The work of unfinished joins, which holds copies of the rows."""
    folder = root / names.JOINS
    for name in filter(re.compile("[0-9a-f]{16}").fullmatch, folder.names()):
        (folder / name).remove()
    folder.remove_if_empty()
