"""Appending rows to a finished run."""

import uuid
from dataclasses import replace

from hch_core.errors import InputError
from hch_core.metrics import check_comparable
from hch_core.numerics.threads import on_threads
from hch_pipeline.inputs.opening import Inputs, check_fit, open_inputs
from hch_pipeline.options import Companions, Reading
from hch_pipeline.progress import log
from hch_pipeline.stages.encode import encode
from hch_pipeline.stages.ingest import ingest
from hch_storage.folder.build import settle
from hch_storage.folder.reader import Contents
from hch_storage.folder.record import ADDED, CODES, DATA, MODEL
from hch_storage.objects.claim import claim
from hch_storage.objects.location import Location
from hch_storage.sources import describe


def add_rows(run: Location, source: str, reading: Reading, labels: str | None) -> tuple[int, int]:
    """The rows added, and the run's new total. They count only once the record lists them: all or nothing."""
    inputs = open_inputs(source, reading, Companions(labels=labels, holdout=0))
    log.info(describe(inputs.source))
    folder = Contents.finished(run).folder
    with claim(folder) as check_claim:
        settle(folder)
        contents = Contents.finished(folder)
        record, model = contents.record, contents.model()
        _check_belonging(contents, inputs)
        fingerprints = inputs.fingerprints()
        if fingerprints["source"] in [
            entry["contents"]["source"] for entry in (record.request, *record.added)
        ]:
            log.warning(
                f"{inputs.source.rows.name}: the run already holds this file's rows; they now stand twice"
            )
        if inputs.numbered_rows:  # row numbers of another store mean nothing here
            rows = replace(inputs.source.rows, ids=None)
            inputs = replace(inputs, source=replace(inputs.source, rows=rows), numbered_rows=None)
        _remove_unlisted(contents)
        name = f"{len(record.added) + 1}-{uuid.uuid4().hex[:6]}"
        place, first_id = folder / ADDED / name, sum(dataset.source_rows for dataset in contents.datasets)
        try:
            dataset = ingest(inputs, place / DATA, on_threads(), 0, first_id)[0]
            codes = encode(folder / MODEL, model.bits, dataset.vectors, place / CODES, on_threads())
        except BaseException:
            _remove_unlisted(contents)
            raise
        entry = {"name": name, "source": str(Location(source)), "contents": fingerprints}
        check_claim()
        replace(
            record, added=[*record.added, entry | {"data": dataset.entry(), "codes": codes.entry()}]
        ).write(folder)
    return codes.shape[0], contents.rows + codes.shape[0]


def _check_belonging(contents: Contents, inputs: Inputs) -> None:
    table, first = inputs.source.rows, contents.datasets[0]
    check_fit(table, first.vectors.shape[1], first.column_names)
    if table.labels and (
        labels := next((d.arrays["labels"] for d in contents.datasets if "labels" in d.arrays), None)
    ):
        check_comparable(table.name, labels, table.labels)
    own_ids = table.ids is not None and not inputs.numbered_rows
    if first.own_ids and not own_ids:
        raise InputError(f"{table.name}: has no ids, but the run's rows have. Give the new rows ids too.")
    if own_ids and not first.own_ids and table.ids and table.ids.dtype.kind != "T":
        raise InputError(
            f"{table.name}: has numeric ids, which could be mistaken for the run's row numbers. "
            "Pass --id-column none, or train on a source with ids."
        )


def _remove_unlisted(contents: Contents) -> None:
    """Whatever an addition that failed or was killed has left."""
    listed = {entry["name"] for entry in contents.record.added}
    for name in set((contents.folder / ADDED).names()) - listed:
        (contents.folder / ADDED / name).remove()
    if not listed:
        (contents.folder / ADDED).remove()
