"""Setting the metadata of a run's rows, by id."""

from typing import Any, NamedTuple

import numpy as np

from hch_pipeline.changes.updating import in_runs_type, with_values
from hch_pipeline.inputs.update_tables import UpdateTable, update_tables
from hch_pipeline.options import column_names, read_options
from hch_pipeline.progress import log
from hch_storage.folder.manifest import Step
from hch_storage.folder.publishing import changing
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location, Place
from hch_storage.search.ids import as_stored, named_ids
from hch_storage.sources.declared_types import check_kept, declared_types
from hch_storage.sources.metadata import as_declared
from hch_storage.sources.refusals import listed, shown
from hch_storage.tables.metadata import rows_of_nullable


class Updated(NamedTuple):
    updated: int  # rows
    unknown: int  # ids that no row has
    rows: int  # that the run holds


def update(run: Place, table: Any, *, metadata: Any = None, types: Any = None, **reading: Any) -> Updated:
    """Do what `hch update` does: set the metadata of the rows that have a table's ids, all or nothing.

    A column that the run lacks is added to it. A null sets a null; a key that a record lacks sets nothing.

    Args:
        run: The run's folder or URL.
        table: A path or URL, a DataFrame, a dict of columns or a list of dicts; with ids, and no vectors.
        metadata: The columns to set; by default all but the ids.
        types: As in `train`.
        **reading: The command's options for reading a file, such as `id_column`.

    Returns:
        The counts of rows `updated`, of `unknown` ids, and of the `rows` that the run holds.

    Example:
        >>> from hch import train
        >>> run = train("digits", "run", preset="neighbors")
        >>> update("run", {"id": [3, 5], "tags": [["blurred"], ["odd", "blurred"]]})
        Updated(updated=2, unknown=0, rows=1797)
        >>> run.refresh(), run.search(like=[0], where="tags contains odd").ids.tolist()
        (True, [[5]])
    """
    options, named = read_options(reading), declared_types(types)
    with changing(Location.of(run)) as (change, old):
        tables = update_tables(table, old, column_names(metadata or ()), options)
        check_kept(named, (*old.metadata_names, *(name for each in tables for name in each.columns)))
        types = declared_types(old.record.request["options"].get("types")) | named
        new = base = change.base() if tables else old
        rows, unknown = set[int](), dict[Any, None]()
        for each in tables:
            new = _updated(new, each, types, rows, unknown)
        if rows:
            if added := [name for name in new.metadata_names if name not in base.metadata_names]:
                log.info(f"New metadata: {listed(added)}")
            change.publish(new, Step("update", updated=len(rows)))
    if unknown:
        log.warning(
            f"{len(unknown):,} id(s) are unknown to the run, such as {shown(str(next(iter(unknown))))!r}"
        )
    return Updated(len(rows), len(unknown), old.rows)


def _updated(
    reader: RunReader, table: UpdateTable, types: dict[str, str], updated: set[int], unknown: dict[Any, None]
) -> RunReader:
    """Where an id repeats in the table, its last line wins. Adds to `updated` and `unknown`."""
    wanted = as_stored(reader, named_ids(table.name, table.ids, reader.id_type))
    keys, (rows, found) = wanted.tolist(), reader.live_rows_with(wanted)
    have = set(found.tolist())
    unknown.update(dict.fromkeys(key for key in keys if key not in have))
    for name, column in as_declared(table.name, table.columns, types).items():
        line_of = {keys[line]: line for line in table.lines_with(name)}
        lines = np.array([line_of.get(key, -1) for key in found.tolist()], np.int64)
        column = in_runs_type(reader, table.name, name, column, may_round=name in types)
        values = column and rows_of_nullable(column, lines[lines >= 0])
        reader = with_values(reader, name, rows[lines >= 0], values, reader.manifest.version + 1)
        updated.update(rows[lines >= 0].tolist())
    return reader
