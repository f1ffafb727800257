"""Removing the dropped rows, as one version."""

import numpy as np

from hch_core.arrays import Vector
from hch_core.errors import InputError
from hch_pipeline.changes.applying import without_ids
from hch_storage.folder.manifest import Step
from hch_storage.folder.publishing import changing
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location
from hch_storage.sources.refusals import shown


def remove_dropped(run: Location, read: RunReader, dropped: Vector, kept: Vector) -> int:
    """Stored rows of the version that was `read`. Returns the run's version afterwards.

    The step counts no edits, so that a rollback undoes it. The edits themselves outlive a training.
    """
    with changing(run) as (change, latest):
        is_same = latest.manifest.content == read.manifest.content and latest.stored_rows == read.stored_rows
        extends = latest.manifest.numbering == read.manifest.numbering and latest.are_live(kept).all()
        if not (is_same or extends):
            raise InputError(f"{run}: has changed meanwhile, so no row was removed. Run again.")
        if not len(dropped := dropped[latest.are_live(dropped)]):
            return latest.manifest.version
        ids = latest.take("ids", np.sort(dropped))
        rows, found = latest.live_rows_with(ids)
        if len(others := found[~np.isin(rows, dropped)]):
            raise InputError(
                f"{run}: several rows have the id {shown(str(others[0]))!r}, and only some of them are to go."
                " Rows are removed by id, so no row was removed. Train with an id for each row."
            )
        return change.publish(without_ids(change.base(), ids)[0], Step("dedup")).manifest.version
