"""Appending rows to a finished run, or replacing some of its rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import TEXT, Vector
from hch_core.errors import InputError
from hch_core.metrics import check_comparable
from hch_core.numerics.threads import on_threads
from hch_pipeline.changes.additions import warn_if_superseded, with_rows
from hch_pipeline.changes.drift import warn_of_drift
from hch_pipeline.inputs.arguments import data_arguments
from hch_pipeline.inputs.opening import Inputs, fitted, open_inputs
from hch_pipeline.inputs.remembered import Remembered, has_hex_ids
from hch_pipeline.inputs.repeats import all_but_last, warn_of_known_ids
from hch_pipeline.options import EvaluationInputs, pop_options, read_options
from hch_pipeline.progress import log
from hch_pipeline.stages.ingest import ingest
from hch_storage.folder.change import changing
from hch_storage.folder.dataset import Dataset
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import DATA
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location, Place
from hch_storage.search.ids import as_ids, as_stored, rows_with
from hch_storage.sources.description import describe
from hch_storage.sources.in_memory import located
from hch_storage.sources.metadata import conformed
from hch_storage.sources.refusals import listed
from hch_storage.tables.columns import InMemoryColumn, common_type, read_all
from hch_storage.tables.table import Table, Wanted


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
        **reading: The command's other options, such as `key` or `skip_invalid`.

    Returns:
        The counts of rows `added` and `replaced`, and of the `rows` that the run now holds.

    Example:
        >>> import numpy as np
        >>> from hch_pipeline import train
        >>> vectors = np.random.default_rng(0).normal(size=(500, 16))
        >>> run = train(vectors[:400], "run", ids=range(400), preset="compact")
        >>> add("run", vectors[390:], ids=range(390, 500), replace=True)
        Added(added=110, replaced=10, rows=500)
    """
    source, reading = data_arguments(source, reading | {"labels": labels, "ids": ids})
    beside = {name: reading.pop(name, None) for name in ("labels", "ids")}
    evaluation, options = pop_options(EvaluationInputs, beside | {"holdout": 0}), read_options(reading)
    with changing(Location.of(run)) as change:
        warn_if_superseded(Location.of(run))
        reader, first = change.reader, change.reader.datasets[0]
        with storage_faults(location := located(source)):
            remembered = Remembered.of(reader, appending=not replace)
            text_ids = first.own_ids and reader.ids[0].dtype == TEXT
            wanted = Wanted(first.column_names, text_ids=text_ids, hex_ids=has_hex_ids(first))
            wanted = dataclasses.replace(
                wanted,
                metadata=first.metadata_names,
                reads_metadata=True,
                partial_labels=reader.record.uses_labels,
            )
            inputs = open_inputs(source, options, evaluation, wanted, remembered)
            log.info(describe(inputs.source))
            fingerprints = inputs.fingerprints()
        inputs = _for_run(inputs, reader)
        _check_belonging(reader, inputs.source.rows, replace)
        if replace:
            inputs = _with_ids_as_stored(inputs, reader)
        else:
            _warn_of_doubles(reader, inputs.source.rows, fingerprints["source"])
        first_id = sum(dataset.source_rows for dataset in reader.datasets)
        dataset = ingest(inputs, change.path / DATA, on_threads(), 0, first_id)[0]
        outdated = superseded = np.empty(0, np.int64)
        if replace:
            outdated = _outdated(reader, inputs.source.rows.name, dataset, first_id)
            superseded = all_but_last(inputs.source.rows.name, dataset.arrays["ids"])
        removed = np.concatenate([outdated, reader.rows + superseded])
        record = with_rows(change, dataset, removed, str(location), fingerprints)
        warn_of_drift(RunReader(reader.folder, record))
        change.commit(record)
    added = dataset.vectors.shape[0] - len(superseded)
    return Added(added, len(outdated), reader.rows + added - len(outdated))


def _for_run(inputs: Inputs, reader: RunReader) -> Inputs:
    """With the run's order of columns, and its metadata. Row numbers of another store mean nothing here."""
    first = reader.datasets[0]
    rows = fitted(inputs.source.rows, first.vectors.shape[1], first.column_names)
    if missing := [name for name in first.metadata_names if name not in rows.metadata]:
        log.warning(
            f"{rows.name}: lacks the run's metadata {listed(missing)}, so its rows have no value there"
        )
    rows = conformed(
        rows, {name: column.values.dtype if column else None for name, column in reader.metadata.items()}
    )
    rows = dataclasses.replace(rows, ids=None) if inputs.numbered_rows else rows
    return dataclasses.replace(
        inputs, source=dataclasses.replace(inputs.source, rows=rows), numbered_rows=None
    )


def _with_ids_as_stored(inputs: Inputs, reader: RunReader) -> Inputs:
    rows = inputs.source.rows
    if rows.ids is None or rows.ids.dtype != TEXT:
        return inputs
    rows = dataclasses.replace(rows, ids=InMemoryColumn(as_stored(reader, read_all(rows.ids))))
    return dataclasses.replace(inputs, source=dataclasses.replace(inputs.source, rows=rows))


def _warn_of_doubles(reader: RunReader, table: Table, fingerprint: str) -> None:
    record = reader.record
    known = [entry["contents"]["source"] for entry in (record.request, *record.added)]
    if table.ids:
        warn_of_known_ids(table.name, table.ids, reader.ids)
    elif fingerprint in known and not (record.removed or record.rewrites):
        log.warning(f"{table.name}: the run already holds this file's rows; they now stand twice")


def _outdated(reader: RunReader, name: str, dataset: Dataset, first_id: int) -> Vector:
    """The positions of the run's rows that have the ids of those just stored."""
    new = read_all(dataset.arrays["ids"])
    if not reader.datasets[0].own_ids and new.dtype != TEXT and new.max() >= first_id:
        raise InputError(
            f"{name}: has the id {new.max()}, but the run's ids are its row numbers, below {first_id:,}. "
            "Add new rows without ids and --replace, and they are numbered on."
        )
    return rows_with(reader.ids, as_ids(name, new, common_type([*reader.ids, dataset.arrays["ids"]])))[0]


def _check_belonging(reader: RunReader, table: Table, replace: bool) -> None:
    own_ids = reader.datasets[0].own_ids
    if table.labels and (labels := next(filter(None, reader.labels), None)):
        check_comparable(table.name, labels, table.labels)
    if not table.ids and (own_ids or replace):
        cause = "the run's rows have" if own_ids else "--replace goes by them"
        raise InputError(f"{table.name}: has no ids, but {cause}. Give the new rows ids too, or --ids.")
    if table.ids and table.ids.dtype != TEXT and not (own_ids or replace):
        raise InputError(
            f"{table.name}: has numeric ids, which could be mistaken for the run's row numbers. "
            "Pass --id-column none, or train on a source with ids."
        )
