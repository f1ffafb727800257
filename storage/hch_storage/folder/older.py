"""Runs and series of format 3 or older, as versions that are made in memory over their files."""

import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from hch_core.errors import InputError
from hch_storage.folder.dataset import Dataset
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.logs import Log
from hch_storage.folder.manifest import Manifest, Step
from hch_storage.folder.names import (
    CODES_COPY,
    INDEX,
    OLDER_ADDED,
    OLDER_DATA,
    OLDER_HISTORY,
    OLDER_REMOVED,
    RECORD,
    TRAINING_NAME,
)
from hch_storage.folder.pointer import pointed_name
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record
from hch_storage.folder.summaries import EncodeSummary, IndexSummary, IngestSummary
from hch_storage.folder.trained import Trained
from hch_storage.objects.checksums import damaged, json_checksum
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import read_all


def older_latest(root: Location) -> RunReader | None:
    """The run at `root`, finished or not, or the latest of the series there; None if there is neither."""
    if record := Record.read(root / RECORD):
        return older_run(root, "", record) if record.older else None
    if (name := pointed_name(root)) is None:
        return None
    record = Record.read(root / name / RECORD)
    if not (record and record.older):
        raise damaged(root / name / RECORD, "is missing")
    reader = older_run(root, name, record)
    newest = next(_finished_runs(root, above=reader.manifest.version), None)
    if not newest:
        return reader
    step = Step("rollback", restores=reader.manifest.version, undoes=True)
    return reader.with_facts(version=newest.manifest.version + 1, step=step)


def older_versions(root: Location) -> list[RunReader]:
    """Oldest first, and without those that are damaged. In a series, a run's number is its version."""
    latest = older_latest(root)
    if not (latest and latest.record.complete):
        return []
    earlier = [run for run in _finished_runs(root) if run.manifest.version < latest.manifest.version]
    return [*reversed(earlier), latest] if latest.manifest.is_series else [latest]


def stand_in_for_latest(root: Location) -> str | None:
    """Where the pointer is of no use: the newest run that has changes, or else the newest."""
    runs = list(_finished_runs(root))
    best = next((run for run in runs if run.changed), runs[0] if runs else None)
    return best.manifest.training if best else None


def _finished_runs(root: Location, above: int = 0) -> Iterator[RunReader]:
    """Newest first."""
    matches = filter(None, map(TRAINING_NAME.fullmatch, root.names()))
    for number, name in sorted(((int(match[1]), match[0]) for match in matches), reverse=True):
        with suppress(InputError):
            record = Record.read(root / name / RECORD) if number > above else None
            if record and record.older and record.complete:
                yield older_run(root, name, record)


def older_run(root: Location, name: str, record: Record) -> RunReader:
    """The one in the folder `name` of a series, or with an empty name the one at `root`."""
    assert record.older
    older, path = record.older, root / name / record.older["folder"]
    fragments = _fragments(path, record)
    removed = [
        StoredArray.of(path / OLDER_ADDED / each["name"] / OLDER_REMOVED, each["places"])
        for each in older["removed"]
    ]
    deletions = Log().appended(root, rows=np.concatenate([np.empty(0, np.int64), *map(read_all, removed)]))
    if index := record.summaries.get(IndexSummary):
        parts = [part | {"path": (path / INDEX / part["name"]).path_from(root)} for part in index.parts]
        record = record.with_summary(replace(index, parts=parts))

    content, match = _content(record), TRAINING_NAME.fullmatch(name)
    has_own_changes = content not in (record.id, older["carried"]) or older["rewrites"]
    trained_rows = older["history"].get("trained_rows", fragments[0].rows if fragments else 0)
    manifest = Manifest(
        version=int(match[1]) if match else 1,
        id=str(json_checksum(vars(record))),
        step=Step("change" if has_own_changes else "train"),
        is_series=bool(name),
        training=name,
        content=content,
        indexed_content="",
        source_rows=trained_rows,
        trained_rows=trained_rows,
        next_id=sum(fragment.data.source_rows for fragment in fragments),
        numbered_source=record.request["contents"]["source"],
        added_error=tuple(older["added_error"]),
    )
    reader = RunReader(root, manifest, Trained(root, path.path_from(root), record), fragments, deletions)
    return reader.with_facts(rows=reader.rows, indexed_content=content if _is_measured(reader) else "")


def _fragments(path: Location, record: Record) -> tuple[Fragment, ...]:
    assert record.older
    if not (ingested := record.summaries.get(IngestSummary)):
        return ()
    encoded, added = record.summaries.get(EncodeSummary), record.older["added"]
    entries: list[dict[str, Any]] = [{"data": ingested.data, "codes": encoded and encoded.codes}, *added]
    folders = [path, *(path / OLDER_ADDED / entry["name"] for entry in added)]
    first_ids = accumulate((entry["data"]["source_rows"] for entry in entries), initial=0)
    return tuple(
        Fragment(
            Dataset.of(folder / OLDER_DATA, entry["data"]),
            folder / OLDER_DATA,
            first_id,
            codes=entry["codes"] and StoredArray.of(folder / CODES_COPY, entry["codes"]),
            contents=(entry["contents"]["source"],) if "contents" in entry else (),
        )
        for entry, folder, first_id in zip(entries, folders, first_ids, strict=False)
    )


def _content(record: Record) -> str:
    """As those releases told whether two records have the same rows."""
    assert record.older
    changes = " ".join(change["name"] for change in (*record.older["added"], *record.older["removed"]))
    if changes:
        return uuid.uuid5(uuid.NAMESPACE_OID, f"{record.id} {changes}").hex
    return record.older["rewrites"] or record.id


def _is_measured(reader: RunReader) -> bool:
    curve = reader.curve
    return bool(curve and curve.rows == reader.rows) and len(reader.training.index_parts) <= 1


def shows_changes(folder: Location) -> bool:
    """For a run whose record cannot be read."""
    return bool({OLDER_ADDED, OLDER_HISTORY} & set(folder.names()))
