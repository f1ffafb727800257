"""Appending rows to a finished run."""

import uuid
from dataclasses import replace

from hch_core.errors import InputError
from hch_core.metrics import check_comparable
from hch_core.numerics.threads import on_threads
from hch_pipeline.inputs.opening import Inputs, fitted, open_inputs
from hch_pipeline.inputs.repeats import warn_of_known_ids
from hch_pipeline.options import EvaluationInputs
from hch_pipeline.progress import log
from hch_pipeline.stages.encode import encode
from hch_pipeline.stages.ingest import ingest
from hch_storage.folder.build import promote_staged_run
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import ADDED, CODES, DATA, MODEL
from hch_storage.folder.removal import remove_additions
from hch_storage.objects.claim import claim
from hch_storage.objects.location import Location
from hch_storage.read_options import ReadOptions
from hch_storage.sources import describe
from hch_storage.sources.table import Wanted


def add_rows(
    run: Location, source: str, reading: ReadOptions, labels: str | None, ids: str | None = None
) -> tuple[int, int]:
    """The rows added, and the run's new total. They count only once the record lists them: all or nothing."""
    reader = RunReader.open(run)
    folder, evaluation = reader.folder, EvaluationInputs(labels=labels, holdout=0, ids=ids)
    inputs = open_inputs(source, reading, evaluation, Wanted(reader.datasets[0].column_names))
    log.info(describe(inputs.source))
    with claim(folder) as check_claim:
        promote_staged_run(folder)
        reader = RunReader.open(folder)
        record, model = reader.record, reader.model()
        first = reader.datasets[0]
        rows = fitted(inputs.source.rows, first.vectors.shape[1], first.column_names)
        inputs = replace(inputs, source=replace(inputs.source, rows=rows))
        _check_belonging(reader, inputs)
        fingerprints = inputs.fingerprints()
        if fingerprints["source"] in [
            entry["contents"]["source"] for entry in (record.request, *record.added)
        ]:
            log.warning(
                f"{inputs.source.rows.name}: the run already holds this file's rows; they now stand twice"
            )
        elif rows.ids and not inputs.numbered_rows:
            warn_of_known_ids(rows.name, rows.ids, reader.ids)
        if inputs.numbered_rows:  # row numbers of another store mean nothing here
            rows = replace(inputs.source.rows, ids=None)
            inputs = replace(inputs, source=replace(inputs.source, rows=rows), numbered_rows=None)
        _remove_unlisted(reader)
        name = f"{len(record.added) + 1}-{uuid.uuid4().hex[:6]}"
        place, first_id = folder / ADDED / name, sum(dataset.source_rows for dataset in reader.datasets)
        try:
            dataset = ingest(inputs, place / DATA, on_threads(), 0, first_id)[0]
            codes = encode(folder / MODEL, model.bits, dataset.vectors, place / CODES, on_threads())
        except BaseException:
            _remove_unlisted(reader)
            raise
        entry = {"name": name, "source": str(Location(source)), "contents": fingerprints}
        check_claim()
        replace(
            record, added=[*record.added, entry | {"data": dataset.entry(), "codes": codes.entry()}]
        ).write(folder)
    return codes.shape[0], reader.rows + codes.shape[0]


def _check_belonging(reader: RunReader, inputs: Inputs) -> None:
    table, first = inputs.source.rows, reader.datasets[0]
    if table.labels and (
        labels := next((d.arrays["labels"] for d in reader.datasets if "labels" in d.arrays), None)
    ):
        check_comparable(table.name, labels, table.labels)
    own_ids = table.ids is not None and not inputs.numbered_rows
    if first.own_ids and not own_ids:
        raise InputError(
            f"{table.name}: has no ids, but the run's rows have. Give the new rows ids too, or --ids."
        )
    if own_ids and not first.own_ids and table.ids and table.ids.dtype.kind != "T":
        raise InputError(
            f"{table.name}: has numeric ids, which could be mistaken for the run's row numbers. "
            "Pass --id-column none, or train on a source with ids."
        )


def _remove_unlisted(reader: RunReader) -> None:
    """Whatever an addition that failed or was killed has left."""
    remove_additions(reader.folder, kept={entry["name"] for entry in reader.record.added})
