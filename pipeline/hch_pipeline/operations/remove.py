"""Removing rows from a finished run, and then their bytes."""

from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_pipeline.changes.applying import without_ids
from hch_pipeline.inputs.id_lists import listed_ids
from hch_pipeline.options import read_options
from hch_pipeline.progress import log
from hch_storage.folder.manifest import Step
from hch_storage.folder.publishing import changing
from hch_storage.folder.reader import RunReader
from hch_storage.folder.vacuum import vacuum_run
from hch_storage.objects.location import Location, Place
from hch_storage.search.ids import as_stored
from hch_storage.search.searcher import Searcher
from hch_storage.sources.refusals import shown


class Removed(NamedTuple):
    removed: int
    unknown: int  # ids that no row has
    rows: int  # that the run now holds


class Vacuumed(NamedTuple):
    erased: int  # rows that had been removed
    rows: int


def remove(
    run: Place, ids: Any = None, *, where: str | None = None, params: Any = None, **reading: Any
) -> Removed:
    """Do what `hch remove` does: remove the rows that have these `ids`, or meet `where`; all or nothing.

    The rows' bytes stay until `vacuum`.

    Args:
        run: The run's folder or URL.
        ids: A list, array or other iterable of them, or the path of a file, such as one of hits.
        where: In their place, a condition on the metadata.
        params: A value for each `:name` in it.
        **reading: The command's options for reading that file, such as `id_column`.

    Returns:
        The counts of rows `removed`, of `unknown` ids, and of the `rows` that the run now holds.

    Example:
        >>> from hch import train
        >>> run = train("digits", "run", preset="neighbors")
        >>> remove("run", [3, 5])
        Removed(removed=2, unknown=0, rows=1795)
    """
    options = read_options(reading)
    if (ids is None) == (where is None):
        raise InputError("Give either --ids or --where, to say which rows to remove.")
    with changing(Location.of(run)) as (change, old):
        if where is None:
            wanted = as_stored(old, listed_ids("ids", ids, old.id_type, options))
        else:
            wanted = _ids_meeting(old, where, params)
        new, found = without_ids(old, wanted)
        if len(found):
            if old.record.older:
                new = without_ids(change.base(), wanted)[0]
            change.publish(new, Step("remove", edited=len(found)))
    known = set(found.tolist())
    if unknown := [each for each in dict.fromkeys(wanted.tolist()) if each not in known]:
        log.warning(f"{len(unknown):,} id(s) are unknown to the run, such as {shown(str(unknown[0]))!r}")
    return Removed(len(found), len(unknown), new.rows)


def _ids_meeting(reader: RunReader, where: str, params: Any) -> Array:
    """A removal goes by id, so as to outlive a training. It must not take along rows that are to stay."""
    searcher = Searcher(reader)
    meeting = searcher.allowed(searcher.attributes.filter(None, None, None, where, params))
    assert meeting is not None
    wanted = reader.take("ids", np.flatnonzero(meeting))
    rows, ids = reader.live_rows_with(wanted)
    if len(others := ids[~meeting[rows]]):
        raise InputError(
            f"{reader.folder}: several rows have the id {shown(str(others[0]))!r}, and only some of them meet"
            " the condition. Rows are removed by id, so give them ids of their own, or remove these by --ids."
        )
    return wanted


def vacuum(run: Place) -> Vacuumed:
    """Do what `hch vacuum` does: rewrite the run without its removed rows, and merge its added parts.

    If rows were removed or replaced, all earlier versions go too, since they hold those rows.

    Args:
        run: The run's folder or URL.

    Returns:
        The counts of rows `erased`, and of the `rows` that the run holds.

    Example:
        >>> from hch import train
        >>> run = train("digits", "run", preset="neighbors")
        >>> removed = remove("run", [3, 5])
        >>> vacuum("run")
        Vacuumed(erased=2, rows=1795)
    """
    return Vacuumed(*vacuum_run(Location.of(run)))
