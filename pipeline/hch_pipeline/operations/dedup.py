"""Finding the near-duplicates among a run's rows, or between them and others, and removing them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array, Vector, spans
from hch_core.errors import InputError
from hch_core.method.metric import Metric
from hch_core.search.keys import NO_KEY, distances_of, rows_of
from hch_pipeline.duplicates.applying import remove_dropped
from hch_pipeline.duplicates.candidates import Others, preferred_rows
from hch_pipeline.duplicates.finding import Duplicates, Ranked, find_duplicates, goal_for
from hch_pipeline.duplicates.guide import Step, plot, steps_for
from hch_pipeline.duplicates.request import DedupRequest
from hch_pipeline.joining.workplace import Workplace, digest_of, workplace
from hch_pipeline.progress import Progress, log
from hch_pipeline.searching.rows import filter_files, row_details
from hch_storage.folder.finding import open_reader, telling_of_removal
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location, Place
from hch_storage.outputs.exports import format_by_suffix
from hch_storage.outputs.table_files import TABLE_SUFFIXES, write_tables
from hch_storage.outputs.targets import check_no_input, output_file
from hch_storage.search.plan import check_distance, notice_of_decoding
from hch_storage.search.searcher import Searcher
from hch_storage.tables.columns import Joined

_COLUMNS = frozenset(("id", "keep", "duplicate_of", "distance", "label"))
_PLOT_SUFFIXES = {".png": "png", ".svg": "svg", ".pdf": "pdf"}
_WRITTEN_ROWS = 1 << 17
_FAR_BY_COSINE = 0.5  # rows at 60 degrees are hardly duplicates


class Deduplicated(NamedTuple):
    rows: int  # that passed the filters
    groups: int  # kept rows for which some row is dropped
    dropped: int
    recall: float | None  # the share of a sample's true pairs that were found; None if it had none
    recall_error: float | None
    version: int  # of the run afterwards
    distances: list[dict[str, Any]]  # without `within`: what each of some distances would do


def dedup(
    run: Place, within: float | None = None, *, out: Place | None = None, **options: Any
) -> Deduplicated:
    """Do what `hch dedup` does: find the rows that have a duplicate, and choose which of them stay.

    Every dropped row is within the distance of the kept row that it names.

    Args:
        run: The run's folder or URL.
        within: The greatest distance between duplicates. Without it, the result helps to choose one.
        out: A .parquet, .csv or .jsonl file for the rows that have a duplicate. Without `within`, it is a
            .png, .svg or .pdf file for a plot.
        **options: The command's, with underscores: `prefer="last"`, `against="test.npy"`, `apply=True`,
            `recall=0.999`, `where="lang = en"`, `workers=2`.

    Returns:
        The counts of the `rows` that were looked at, of the `groups` and of the `dropped` rows; the `recall`
        and its `recall_error`; the run's `version` afterwards; and without `within`, the `distances`.

    Example:
        >>> import numpy as np
        >>> from hch import train
        >>> vectors = np.random.default_rng(0).normal(size=(500, 16))
        >>> run = train(np.vstack([vectors, vectors[:20] + 0.001]), "run", preset="compact")
        >>> dedup("run", within=0.1, out="duplicates.csv", apply=True)[:4]
        (520, 20, 20, 1.0)
    """
    return Dedup(DedupRequest.of(run=run, within=within, out=out, **options)).run(Progress())


class Dedup:
    """A request whose run and files are open and checked."""

    def __init__(self, request: DedupRequest) -> None:
        self._request, self._location = request, Location.of(request.run).absolute()
        with storage_faults(self._location):
            self._reader = reader = open_reader(self._location)
            reader.require_vectors("dedup", or_decoded=True)
            self._normalizer, self._searcher = reader.model.normalizer, Searcher(reader)
            self._rows = preferred_rows(self._searcher, request)
        if request.within is not None:
            check_distance(request.within, reader)
            _warn_of_similarity(request.within, self._normalizer.metric)
        self._others = None if request.against is None else Others.opened(request, reader)
        self._other_ids: Array = np.empty(0, np.int64)
        self.target = None if request.out is None else self._checked_target()
        for each in filter(None, (reader, self._others.reader if self._others else None)):
            if notice := notice_of_decoding(each):
                log.warning(notice)

    def run(self, progress: Progress) -> Deduplicated:
        request, reader = self._request, self._reader
        asked = request.within, request.recall, digest_of(self._rows), self._others and self._others.contents
        compute = request.compute if request.compute.asks_for_dask else None
        with (
            storage_faults(self._location),
            telling_of_removal(reader),
            workplace(reader, (*asked, str(self.target)), request.work, compute, progress) as place,
        ):
            if request.within is None:
                return self._guided(place)
            goal = goal_for(self._normalizer, request.within, bool(self._others))
            found = find_duplicates(
                self._ranked(place, goal.limit), goal, request.recall, place, bool(self.target)
            )
            if self.target:
                self._write(found, self.target)
        others = len(self._other_ids)
        dropped = np.flatnonzero(found.keys != NO_KEY)
        kept, version = np.unique(rows_of(found.keys[dropped])), reader.manifest.version
        if request.apply:
            own_kept = self._rows[kept[kept >= others] - others]
            version = remove_dropped(self._location, reader, self._rows[dropped - others], own_kept)
        recall = found.measured.recall, found.measured.error
        return Deduplicated(len(self._rows), len(kept), len(dropped), *recall, version, [])

    def _checked_target(self) -> Location:
        target = output_file(Location.of(self._request.out).url)
        if self._request.within is None and not target.name.lower().endswith(tuple(_PLOT_SUFFIXES)):
            raise InputError(
                f"{target}: without --within, --out is for a plot, and must end in .png, .svg or .pdf."
                " To list the duplicates, give --within too."
            )
        if self._request.within is not None:
            format_by_suffix(target, TABLE_SUFFIXES)
        check_no_input(
            [target], [*filter_files(self._request), *(self._others.files if self._others else ())]
        )
        return target

    def _ranked(self, place: Workplace, limit: float) -> Ranked:
        parts, order = place.vectors_of(self._reader).parts, self._reader.positions_of(self._rows)
        if self._others:
            others, self._other_ids = self._others.stored(place, self._request.reading.skip_invalid)
            if not (count := len(self._other_ids)):
                raise InputError("--against holds no rows. Give the rows to compare with.")
            parts, order = (*others, *parts), np.append(np.arange(count), count + order)
        return Ranked.of(Joined(parts), self._normalizer, order, len(self._other_ids), limit, place)

    def _ids_of(self, ranks: Vector) -> Array:
        """They are all of `--against`, or none is."""
        if len(self._other_ids) and (ranks < len(self._other_ids)).all():
            return self._other_ids[ranks]
        return self._searcher.attributes.ids_at(self._rows[ranks - len(self._other_ids)])

    def _write(self, found: Duplicates, target: Location) -> None:
        attributes, others = self._searcher.attributes, len(self._other_ids)
        details = row_details(attributes, _COLUMNS)
        ranks = others + np.flatnonzero(found.have_one[others:])
        ranks = ranks[np.argsort(self._rows[ranks - others])]

        def tables() -> Iterator[dict[str, Array]]:
            for span in list(spans(len(ranks), _WRITTEN_ROWS)) or [slice(0, 0)]:
                rows, keys = self._rows[ranks[span] - others], found.keys[ranks[span]]
                are_kept = keys == NO_KEY
                columns = {
                    "id": attributes.ids_at(rows),
                    "keep": are_kept,
                    "duplicate_of": self._ids_of(np.where(are_kept, ranks[span], rows_of(keys))),
                    "distance": np.where(are_kept, 0.0, distances_of(keys, self._normalizer)),
                }
                yield columns | details.columns(rows, attributes.labels_at(rows))

        with storage_faults(target), target.writer() as file:
            write_tables(tables(), details, format_by_suffix(target, TABLE_SUFFIXES), file)

    def _guided(self, place: Workplace) -> Deduplicated:
        steps, measured = steps_for(
            self._ranked(place, float(np.finfo(np.float32).max)), self._request.recall, place
        )
        distances = [self._described(step) for step in steps]
        if self.target:
            with storage_faults(self.target):
                suffix = format_by_suffix(self.target, _PLOT_SUFFIXES)
                self.target.write(plot(distances, len(self._rows))(suffix))
        facts = measured.recall, measured.error, self._reader.manifest.version
        return Deduplicated(len(self._rows), 0, 0, *facts, distances)

    def _described(self, step: Step) -> dict[str, Any]:
        examples = [
            {"distance": distance, "row": self._row(rank), "duplicate_of": self._row(other)}
            for rank, other, distance in step.examples
        ]
        return {"within": step.within, "dropped": step.dropped, "examples": examples}

    def _row(self, rank: int) -> dict[str, Any]:
        """Its id, and if it is the run's own, its metadata."""
        columns = {"id": self._ids_of(np.array([rank]))}
        if (own := rank - len(self._other_ids)) >= 0:
            columns |= row_details(self._searcher.attributes, _COLUMNS).columns(
                self._rows[own : own + 1], None
            )
        return {name: values.tolist()[0] for name, values in columns.items()}


def _warn_of_similarity(within: float, metric: Metric) -> None:
    if metric.unit_length and _FAR_BY_COSINE < within <= 1:
        log.warning(
            f"--within {within:g} is a distance, 1 - cos, and will drop rows that are far apart."
            f" For a cosine similarity of {within:g} or more, give --within {1 - within:g}."
        )
