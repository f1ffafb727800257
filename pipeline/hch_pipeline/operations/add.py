"""Appending rows to a finished run, or replacing some of its rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_core.numerics.threads import on_threads
from hch_pipeline.changes.applying import with_rows, without_ids
from hch_pipeline.changes.drift import warn_of_drift
from hch_pipeline.changes.storing import ingested_fragment
from hch_pipeline.inputs.arguments import data_arguments
from hch_pipeline.inputs.new_rows import for_run, wanted_by
from hch_pipeline.inputs.opening import Inputs, open_inputs
from hch_pipeline.inputs.remembered import Remembered
from hch_pipeline.inputs.repeats import all_but_last
from hch_pipeline.options import EvaluationInputs, column_names, pop_options, read_options
from hch_pipeline.progress import log
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.manifest import Step
from hch_storage.folder.publishing import changing
from hch_storage.folder.reader import RunReader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location, Place
from hch_storage.search.ids import as_stored
from hch_storage.sources.declared_types import declared_types
from hch_storage.sources.description import describe
from hch_storage.sources.in_memory import located
from hch_storage.sources.metadata import check_offered
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.refusals import NoRowsError, shown
from hch_storage.tables.columns import InMemoryColumn, read_all
from hch_storage.tables.table import Given, Table, Wanted


class Added(NamedTuple):
    added: int
    replaced: int  # rows that were removed, since new ones have their ids
    rows: int  # that the run now holds


def add(
    run: Place, source: Any, *, replace: bool = False, labels: Any = None, ids: Any = None, **reading: Any
) -> Added:
    """Do what `hch add` does: encode a source's rows and append them to a run, all or nothing.

    Args:
        run: The run's folder or URL.
        source: A path or URL, an array of shape (n, d), or a DataFrame, as `train` takes them.
        replace: Remove the run's rows that have the same ids, in the same step. Of new rows that share
            an id, the last wins.
        labels: (n,) values in the rows' order, a file, or the name of a DataFrame's column.
        ids: Likewise.
        **reading: The command's other options, such as `key`, `types` or `skip_invalid`. `metadata` names
            columns that the run lacks so far, and is to gain.

    Returns:
        The counts of rows `added` and `replaced`, and of the `rows` that the run now holds.

    Example:
        >>> import numpy as np
        >>> from hch import train
        >>> vectors = np.random.default_rng(0).normal(size=(500, 16))
        >>> run = train(vectors[:400], "run", ids=range(400), preset="compact")
        >>> add("run", vectors[390:], ids=range(390, 500), replace=True)
        Added(added=110, replaced=10, rows=500)
    """
    types, asked = (
        declared_types(reading.pop("types", None)),
        column_names(reading.pop("metadata", None) or ()),
    )
    source, reading = data_arguments(source, reading | {"labels": labels, "ids": ids})
    beside = {name: reading.pop(name, None) for name in ("labels", "ids")}
    evaluation, options = pop_options(EvaluationInputs, beside | {"holdout": 0}), read_options(reading)
    with changing(Location.of(run)) as (change, old):
        wider = old.with_columns(asked)
        try:
            wanted = wanted_by(wider, wider.metadata_names, types)
            inputs = _opened(source, options, evaluation, wanted, asked, wider, replace)
        except NoRowsError:
            log.info(f"{located(source)}: holds no rows, so nothing changes")
            return Added(0, 0, old.rows)
        name = inputs.source.rows.name
        fragment = ingested_fragment(change, inputs, old.manifest.next_id, on_threads())
        if replace:
            _check_row_numbers(old, name, read_all(fragment.ids))
        is_alone = replace or not _warn_of_doubles(old, name, fragment)

        new = base = change.base().with_columns(asked)
        replaced = superseded = np.empty(0, np.int64)
        if replace:
            new, replaced = without_ids(new, read_all(fragment.ids))
            superseded = all_but_last(name, fragment.ids)
        new = with_rows(change, new, fragment).without_rows(base.stored_rows + superseded)
        new = new.with_facts(next_id=base.manifest.next_id + fragment.data.source_rows)
        warn_of_drift(base, new)
        edited = len(new.edits) - len(base.edits)
        change.publish(new, Step("replace" if len(replaced) else "add", fragment.rows, is_alone, edited))
    return Added(fragment.rows - len(superseded), len(replaced), new.rows)


def _opened(
    source: Given,
    options: ReadOptions,
    evaluation: EvaluationInputs,
    wanted: Wanted,
    asked: list[str],
    reader: RunReader,
    replace: bool,
) -> Inputs:
    """Row numbers of another store mean nothing here."""
    with storage_faults(located(source)):
        inputs = open_inputs(
            source, options, evaluation, wanted, Remembered.of(reader, appending=not replace)
        )
        log.info(describe(inputs.source))
    check_offered(inputs.source, asked)
    rows = inputs.source.rows
    rows = dataclasses.replace(rows, ids=None) if inputs.numbered_rows else rows
    inputs = dataclasses.replace(
        inputs,
        source=dataclasses.replace(inputs.source, rows=for_run(rows, reader, wanted)),
        numbered_rows=None,
    )
    _check_belonging(reader, rows, replace)
    return _with_ids_as_stored(inputs, reader) if replace else inputs


def _with_ids_as_stored(inputs: Inputs, reader: RunReader) -> Inputs:
    rows = inputs.source.rows
    if rows.ids is None or rows.ids.dtype != TEXT:
        return inputs
    rows = dataclasses.replace(rows, ids=InMemoryColumn(as_stored(reader, read_all(rows.ids))))
    return dataclasses.replace(inputs, source=dataclasses.replace(inputs.source, rows=rows))


def _warn_of_doubles(reader: RunReader, name: str, fragment: Fragment) -> bool:
    """Returns whether the run already has rows with its ids."""
    if fragment.data.own_ids:
        known = reader.live_rows_with(read_all(fragment.ids))[1]
        if len(known):
            log.warning(
                f"{name}: ids repeat: {len(known):,} row(s) of the run already have one of its ids, such as"
                f" {shown(str(known[0]))}. A search can return both rows; --replace replaces them."
            )
        return bool(len(known))
    added = (content for each in reader.fragments for content in each.contents)
    sources = (reader.record.request["contents"]["source"], *added)
    if (
        not reader.edits
        and not reader.deletions
        and any(each.startswith(fragment.contents) for each in sources)
    ):
        log.warning(f"{name}: the run already holds this file's rows; they now stand twice")
    return False


def _check_row_numbers(reader: RunReader, name: str, ids: Array) -> None:
    if not reader.datasets[0].own_ids and ids.dtype != TEXT and ids.max() >= reader.manifest.next_id:
        raise InputError(
            f"{name}: has the id {ids.max()}, but the run's ids are its row numbers, below"
            f" {reader.manifest.next_id:,}. Add new rows without ids and --replace, and they are numbered on."
        )


def _check_belonging(reader: RunReader, table: Table, replace: bool) -> None:
    own_ids = reader.datasets[0].own_ids
    if not table.ids and (own_ids or replace):
        cause = "the run's rows have" if own_ids else "--replace goes by them"
        raise InputError(f"{table.name}: has no ids, but {cause}. Give the new rows ids too, or --ids.")
    if table.ids and table.ids.dtype != TEXT and not (own_ids or replace):
        raise InputError(
            f"{table.name}: has numeric ids, which could be mistaken for the run's row numbers. "
            "Pass --id-column none, or train on a source with ids."
        )
