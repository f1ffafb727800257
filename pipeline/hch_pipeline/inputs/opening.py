"""Opening all that the user named, and checking it before any long work."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hch_core.arrays import Vector
from hch_core.checks import check_width
from hch_core.errors import InputError
from hch_core.metrics import check_comparable
from hch_pipeline.inputs.remembered import NOTHING, Remembered
from hch_pipeline.options import EvaluationInputs
from hch_storage.folder.as_source import as_source
from hch_storage.folder.finding import open_reader
from hch_storage.folder.names import LATEST, OLDER_DATA, RECORD
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location
from hch_storage.sources.beside import with_metadata_beside
from hch_storage.sources.fingerprints import fingerprint
from hch_storage.sources.in_memory import located
from hch_storage.sources.inference.forms import in_column_order, validated
from hch_storage.sources.inference.sparse_columns import lined_up, with_features
from hch_storage.sources.listing import Listing
from hch_storage.sources.opening import (
    files_of,
    ids_beside_labels,
    open_ids,
    open_labels,
    open_neighbors,
    open_source,
)
from hch_storage.sources.read_options import NONE, ReadOptions
from hch_storage.tables.columns import read_all
from hch_storage.tables.table import EVERYTHING, Given, InMemory, Readable, Source, Table, Wanted


@dataclass(frozen=True)
class Inputs:
    """A source, with the labels and queries that were given beside it."""

    source: Source
    files: dict[str, tuple[Readable, ...]]  # by the option that named them
    holdout: int
    skip_invalid: bool
    numbered_rows: int | None  # where the source's ids are only row numbers: how many numbers it used
    stored: RunReader | None = None  # the run or store that is the source
    left_out: Vector = field(
        default_factory=lambda: np.empty(0, np.int64)
    )  # sorted rows that are not to be stored

    @property
    def all_files(self) -> list[Readable]:
        return [file for files in self.files.values() for file in files]

    def fingerprints(self) -> dict[str, str]:
        """A named set has no files, and stands for itself."""
        return {
            part: fingerprint(files) if files else self.source.rows.name for part, files in self.files.items()
        }


def _open_vectors(place: Given, reading: ReadOptions, wanted: Wanted, listing: Listing | None) -> Source:
    """A file of any format, or the rows of an ingested store or run."""
    stored = _stored(place)
    return as_source(stored) if stored else open_source(place, reading, wanted, listing)


def open_inputs(
    place: Given,
    reading: ReadOptions,
    evaluation: EvaluationInputs,
    wanted: Wanted = EVERYTHING,
    remembered: Remembered = NOTHING,
    listing: Listing | None = None,
) -> Inputs:
    """`listing` is that of `place`, if it is at hand."""
    stored, numbered = _stored(place), None
    if stored:
        source = as_source(stored)
    else:
        source = remembered.open(partial(_open_source_of, place, evaluation, wanted, listing), reading)
    if stored and not evaluation.ids and not any(dataset.own_ids for dataset in stored.datasets):
        numbered = stored.manifest.next_id
    files = {"source": source.files}
    for option in ("labels", "queries", "query_labels", "true_neighbors"):
        if given := getattr(evaluation, option):
            files[option] = (located(given).absolute(),)
    if evaluation.ids:
        rows, files["ids"] = identified(source.rows, evaluation.ids, reading)
        source = replace(source, rows=rows)
    source = replace(source, rows=labelled(source.rows, evaluation.labels, reading, wanted.partial_labels))
    source = _with_their_metadata(source, evaluation, reading, wanted)
    if evaluation.holdout is not None:
        source = replace(source, queries=None, neighbors=None, holdout_per_class=0)
    if evaluation.queries:
        keyless = replace(reading, key=None)
        unlabelled = replace(keyless, label_column=None)
        like_rows = Wanted(source.rows.column_names, metadata=wanted.metadata)
        queries = first_that_opens(
            evaluation.queries, like_rows, reading, keyless, unlabelled, replace(unlabelled, id_column=None)
        )
        files["queries"] = queries.files
        rows, asking = lined_up([source.rows, queries.rows])
        source = replace(source, rows=rows, queries=asking, neighbors=None)
    source = _with_query_files(source, evaluation, reading)
    if source.queries or not source.rows.labels:
        source = replace(source, holdout_per_class=0)
    return Inputs(source, files, evaluation.holdout or 0, reading.skip_invalid, numbered, stored)


def _with_their_metadata(
    source: Source, evaluation: EvaluationInputs, reading: ReadOptions, wanted: Wanted
) -> Source:
    """A table that gives the ids or the labels may give metadata too."""
    for part, given in (("ids", evaluation.ids), ("labels", evaluation.labels)):
        if given and wanted.metadata:
            source = with_metadata_beside(source, files_of(given, part), reading, wanted)
    return source


def _open_source_of(
    place: Given, evaluation: EvaluationInputs, wanted: Wanted, listing: Listing | None, reading: ReadOptions
) -> Source:
    for_labels_file = [replace(reading, label_column=None)] if evaluation.labels else []
    fewer = for_labels_file + (for_ids_file(reading, *for_labels_file) if evaluation.ids else [])
    return first_that_opens(place, wanted, reading, *fewer, listing=listing)


def first_that_opens(
    place: Given, wanted: Wanted, reading: ReadOptions, *fewer: ReadOptions, listing: Listing | None = None
) -> Source:
    """The options serve all of a command's files, and a file need not have each column that they name."""
    try:
        return _open_vectors(place, reading, wanted, listing)
    except InputError:
        for other in dict.fromkeys(each for each in fewer if each != reading):
            with suppress(InputError):
                return _open_vectors(place, other, wanted, listing)
        raise


def for_ids_file(*readings: ReadOptions) -> list[ReadOptions]:
    """Beside a file of ids, --id-column may be meant for that file, and the source's own ids are unused."""
    return [replace(reading, id_column=choice) for reading in readings for choice in (None, NONE)]


def fitted(table: Table, columns: int, names: Sequence[str]) -> Table:
    """`table` with its columns in the order of the training rows; refused if it has another number."""
    table = with_features(table, names)
    check_width(table.name, table.vectors.shape[1], columns)
    return in_column_order(table, names)


def identified(table: Table, place: Given, reading: ReadOptions) -> tuple[Table, tuple[Readable, ...]]:
    """`table` with the ids at `place`, and the files that hold them."""
    rows = table.vectors.shape[0]
    choice = None if reading.id_column == NONE else reading.id_column
    ids, failure = None, None
    for options in (  # the others may be meant for the source alone
        ReadOptions(id_column=choice, encoding=reading.encoding),
        replace(reading, key=None, label_column=None, id_column=choice),
    ):
        try:
            ids = open_ids(place, options, rows)
        except InputError as error:
            failure = failure or error
            continue
        if ids.shape[0] == rows:
            return replace(table, ids=ids), tuple(file.absolute() for file in files_of(place, "ids"))
    if failure and not ids:
        raise failure
    raise InputError(
        f"{located(place)}: holds {ids.shape[0] if ids else 0:,} ids, but {table.name} has {rows:,} rows. "
        "Give one id for each row, and head a column of them `id`."
    )


def labelled(table: Table, place: Given | None, reading: ReadOptions, partial: bool = False) -> Table:
    """`table` with the labels in the file at `place`, if one is named."""
    if not place:
        return table
    rows = table.vectors.shape[0]
    try:
        labels = open_labels(place, replace(reading, key=None, id_column=None), rows, partial)
    except InputError:
        labels = open_labels(place, ReadOptions(encoding=reading.encoding), rows, partial)
    if labels.shape[0] != rows:
        raise InputError(
            f"{located(place)}: holds {labels.shape[0]:,} labels, but {table.name} has {rows:,} rows. "
            "Give one label for each row."
        )
    _check_same_ids(table, place, reading)
    return replace(table, labels=labels)


def _check_same_ids(table: Table, place: Given, reading: ReadOptions) -> None:
    """Labels are matched by position, so a file that names the same rows must name them in the same order."""
    theirs = None
    with suppress(InputError):  # its ids are not needed
        theirs = table.ids and ids_beside_labels(place, replace(reading, key=None, id_column=None))
    if table.ids and theirs:
        own, other = (list(map(str, read_all(ids).tolist())) for ids in (table.ids, theirs))
        if own != other and not set(own).isdisjoint(other):
            raise InputError(
                f"{located(place)}: its ids are not those of {table.name}, row for row. "
                "Put the labels in the vectors' order."
            )


def _with_query_files(source: Source, evaluation: EvaluationInputs, reading: ReadOptions) -> Source:
    if not source.queries:
        if given := evaluation.query_labels or evaluation.true_neighbors:
            raise InputError(f"{located(given)}: belongs to queries, and there are none. Give --queries too.")
        return source
    queries = labelled(source.queries, evaluation.query_labels, reading)
    queries = fitted(queries, source.rows.vectors.shape[1], source.rows.column_names)
    if queries.labels and source.rows.labels:
        check_comparable(queries.name, source.rows.labels, queries.labels)
    if evaluation.true_neighbors:
        source = replace(source, neighbors=open_neighbors(evaluation.true_neighbors))
    return validated(replace(source, queries=queries))


def _stored(place: Given) -> RunReader | None:
    if isinstance(place, InMemory):
        return None
    location = Location(place)
    if location.name == OLDER_DATA and location.sibling(RECORD).is_visible():  # read it with its checksums
        location = location.absolute().sibling("")
    return open_reader(location.absolute(), trained=False) if is_stored(location) else None


def is_stored(location: Location) -> bool:
    """Whether it is a run or an ingested store."""
    return location.is_folder() and any((location / name).exists() for name in (RECORD, LATEST))
