"""Scoring a finished run again, in this process."""

from typing import Any

import numpy as np

from hch_core.errors import InputError
from hch_core.metrics import check_comparable
from hch_core.numerics.threads import on_threads
from hch_pipeline.inputs.id_lists import listed_ids
from hch_pipeline.inputs.opening import labelled
from hch_pipeline.inputs.queries import Queries
from hch_pipeline.inputs.remembered import Remembered
from hch_pipeline.inputs.streaming import Stream
from hch_pipeline.stages.evaluate import evaluate, score_rescoring
from hch_pipeline.stages.ranking import true_neighbors_in
from hch_pipeline.stages.recall_check import check_recall
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location
from hch_storage.search.searcher import Searcher
from hch_storage.sources.read_options import ReadOptions
from hch_storage.tables.columns import read_all


def score_run(
    reader: RunReader,
    queries: str | None,
    labels: str | None,
    reading: ReadOptions,
    shortlist: int | None,
    rescore: bool,
    probe: int | None = None,
    top_k: int | None = None,
    nprobe: int | None = None,
) -> dict[str, Any]:
    """On the run's own queries, or on those in the file `queries`."""
    if not rescore and (flag := "--probe" if probe else nprobe and "--nprobe"):
        raise InputError(f"{flag} is for the scores that --no-rescore leaves out. Give only one.")
    _require_rows(reader)
    if queries or reader.changed or "queries" not in reader.datasets[0].arrays:
        reader.require_vectors("scoring it again")
    truth = None
    if queries:
        asking = _from_file(reader, queries, labels, reading)
    elif labels:
        raise InputError(f"{Location(labels)}: belongs to queries, and there are none. Give --queries too.")
    elif reader.changed:
        asking = Queries.of_changed(reader, on_threads())
    else:
        # In format 1, the true neighbours under cosine took zero rows for near everything.
        sound = reader.record.code or reader.record.settings["metric"] != "cosine"
        asking = Queries.of(reader.datasets[0], on_threads())
        truth = read_all(reader.training.truth) if reader.training.truth and sound else None
    if truth is None:
        truth = true_neighbors_in(reader, asking, on_threads())
    scores = evaluate(reader, asking, truth, reader.curve, on_threads(), top_k)
    if rescore:
        scores["search"] = score_rescoring(reader, asking, truth, shortlist, probe, nprobe)
    return scores


def score_recall(
    reader: RunReader, queries: str | None, reading: ReadOptions, recall: float, filters: dict[str, Any]
) -> dict[str, Any]:
    """What a search for that recall finds. `filters` are `only`, `exclude`, `label` and `where`."""
    _require_rows(reader)
    reader.require_vectors("checking a recall")
    searcher = Searcher(reader)
    only, exclude = (
        filters[name] and listed_ids(name, filters[name], searcher.attributes.id_type, reading)
        for name in ("only", "exclude")
    )
    wanted = searcher.attributes.filter(
        only, exclude, filters["label"] or None, filters["where"], filters.get("params")
    )
    if queries:
        asking = _from_file(reader, queries, None, reading)
    else:
        asking = Queries.of_changed(reader, on_threads())
    return check_recall(searcher, asking, recall, wanted, on_threads())


def _require_rows(reader: RunReader) -> None:
    if reader.rows < 2:
        raise InputError(f"{reader.folder}: holds {reader.rows} row(s), too few to score. Add rows to it.")


def _from_file(reader: RunReader, place: str, labels: str | None, reading: ReadOptions) -> Queries:
    first = reader.datasets[0]
    stream = Stream.open(
        place,
        reading,
        first.vectors.shape[1],
        first.column_names,
        as_queries=True,
        with_labels=True,
        remembered=Remembered.of(reader),
    )
    table, vectors = labelled(stream.table, labels, reading), np.concatenate(list(stream))
    if not table.labels:
        return Queries(vectors)
    if stored := next(filter(None, reader.labels), None):
        check_comparable(table.name, stored, table.labels)
    return Queries(vectors, np.delete(read_all(table.labels), stream.skipped, axis=0))
