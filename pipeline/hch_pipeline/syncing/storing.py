"""Storing and encoding the rows that a sync brings. A large one notes each step, so that it can resume."""

import hashlib
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hch_core.arrays import Vector
from hch_core.errors import DamageError
from hch_core.numerics.threads import Map, on_threads
from hch_pipeline.changes.applying import encoded
from hch_pipeline.changes.storing import ingested_fragment
from hch_pipeline.inputs.opening import Inputs
from hch_pipeline.progress import log
from hch_pipeline.syncing.survey import Survey
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.names import FRAGMENTS, PENDING_SYNC
from hch_storage.folder.pending import note_pending, pending_fragment
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.folder.verifying import fragment_checks, run_checks
from hch_storage.tables.table import InMemory, Source


def fresh_fragment(
    change: Change, reader: RunReader, survey: Survey, lines: Vector, first_id: int, run: Map, is_local: bool
) -> Fragment:
    """Those lines of the survey's table, with their codes. Unless `is_local`, tasks run on other machines."""
    assert survey.table
    deciding = reader.record.id, survey.contents, survey.read, reader.metadata_types, first_id
    key = hashlib.sha256(repr(deciding).encode() + lines.tobytes()).hexdigest()
    if not (fragment := _resumed(change, key, run)):
        only_here = any(isinstance(file, InMemory) or (file.local and not is_local) for file in survey.opened)
        left_out = np.delete(np.arange(survey.table.vectors.shape[0]), lines)
        inputs = Inputs(Source(survey.table, ()), {}, 0, False, None, left_out=left_out)
        fragment = ingested_fragment(change, inputs, first_id, on_threads(1) if only_here else run)
        _note(change, key, fragment)
    if not fragment.codes:
        _note(change, key, fragment := encoded(change, reader, fragment, run))
    return fragment


def forget_pending(change: Change) -> None:
    """Once its rows are published, or prove to be of no use."""
    if (change.root / PENDING_SYNC).exists():
        change.unsettle()
        (change.root / PENDING_SYNC).remove_file()


def _resumed(change: Change, key: str, run: Map) -> Fragment | None:
    with suppress(DamageError):
        if fragment := pending_fragment(change.root, key):
            run_checks(fragment_checks(fragment), run)
            log.info(f"Resuming after {'encode' if fragment.codes else 'ingest'}")
            return replace(fragment, file=None)
    forget_pending(change)
    return None


def _note(change: Change, key: str, fragment: Fragment) -> None:
    if fragment.path:
        file = fragment.saved(change.root, change.new_file(FRAGMENTS, ".bin")).file
        assert file
        note_pending(change.root, key, file)
        change.spare([file.path, *file.refers_to])
