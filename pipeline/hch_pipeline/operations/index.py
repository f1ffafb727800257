"""Building the index of a finished run, and measuring what each recall takes."""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import Map
from hch_core.training.summaries import Summary
from hch_pipeline.execution.choosing import tasks_for, timed_stage
from hch_pipeline.inputs.queries import Queries
from hch_pipeline.options import Compute, SearchData, only_options, pop_options
from hch_pipeline.progress import Progress, log
from hch_pipeline.stages.calibrate import measure_curve
from hch_pipeline.stages.fine import measured_again
from hch_storage.folder.grouping import with_grouped_fine, with_ungrouped_fine
from hch_storage.folder.index_building import build_index, new_index_folder
from hch_storage.folder.manifest import Step
from hch_storage.folder.publishing import Change, changing
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import EvaluateSummary, IndexSummary
from hch_storage.objects.location import Location, Place
from hch_storage.tables.columns import Joined


class Indexed(NamedTuple):
    built: bool  # false if the run had all that was asked for
    lists: int  # 0 for Hamming codes
    rows: int


def index(run: Place, *, lists: int | None = None, no_spill: bool | None = None, **compute: Any) -> Indexed:
    """Do what `hch index` does: build a run's index, and measure what each recall takes; all or nothing.

    It is for a run whose index is missing or damaged, or whose rows have changed much. Hamming codes need no
    index, and are only measured.

    Args:
        run: The run's folder or URL.
        lists: Their number; by default as before, or else 2 x sqrt(rows).
        no_spill: Keep each row in one list, and not in two; by default as before.
        **compute: `workers`, `memory_limit` or `scheduler`.

    Returns:
        Whether anything was `built`, and the counts of the `lists` and the `rows`.

    Example:
        >>> from hch import train
        >>> run = train("digits", "run", preset="compact")
        >>> index("run", lists=20)
        Indexed(built=True, lists=20, rows=1797)
    """
    return index_run(Location.of(run), lists, no_spill, only_options(Compute, compute), Progress())


def index_run(
    run: Location, lists: int | None, no_spill: bool | None, compute: Compute, progress: Progress
) -> Indexed:
    given = pop_options(SearchData, {"lists": lists, "no_spill": no_spill})
    with changing(run) as (change, reader):
        given.check_preset(reader.record.settings["preset"])
        if reader.rows < 2:
            raise InputError(
                f"{reader.folder}: holds {reader.rows} row(s), too few to index. Add rows to it."
            )
        old = reader.index.summary if reader.index else IndexSummary(None, True)
        wanted = IndexSummary(given.lists or old.asked, old.spill if no_spill is None else not no_spill)
        if (wanted.asked, wanted.spill) == (old.asked, old.spill) and _is_up_to_date(reader):
            return Indexed(False, old.lists, reader.rows)
        reader = reindexed(change, change.base(), wanted, compute, progress)
        change.publish(reader, Step("index"))
    return Indexed(True, reader.index.summary.lists if reader.index else 0, reader.rows)


def reindexed(
    change: Change, reader: RunReader, wanted: IndexSummary | None, compute: Compute, progress: Progress
) -> RunReader:
    """With new lists, by default as they were asked for before, and measured again."""
    shape = Joined(tuple(reader.vectors)).shape
    with tasks_for(reader, shape, compute, progress) as tasks, timed_stage("index", progress):
        reader = with_ungrouped_fine(change, reader, tasks)
        if reader.record.settings["preset"] == "compact":
            old = reader.index.summary if reader.index else IndexSummary(None, True)
            wanted = wanted or IndexSummary(old.asked, old.spill)
            reader = _with_summary(
                reader, build_index(reader, new_index_folder(change, reader), wanted, tasks)
            )
        reader = _with_summary(reader, _measured(reader, tasks))
        if reader.training.fine and reader.record.keeps_vectors:
            reader = _with_summary(reader, measured_again(reader, tasks))
        reader = with_grouped_fine(change, reader, tasks)
    return reader.with_facts(indexed_content=reader.manifest.content)


def _with_summary(reader: RunReader, summary: Summary) -> RunReader:
    return replace(reader, training=reader.training.with_record(reader.record.with_summary(summary)))


def _is_up_to_date(reader: RunReader) -> bool:
    is_measured = reader.manifest.indexed_content == reader.manifest.content or not reader.has_vectors
    if not (reader.curve and is_measured and (reader.curve.caution or not reader.has_vectors)):
        return False
    with suppress(DamageError):
        for check in reader.index.checks() if reader.index else ():
            check()
        return not reader.index or len(reader.index.parts) == 1
    return False


def _measured(reader: RunReader, run: Map) -> EvaluateSummary:
    curve = reader.curve
    if reader.has_vectors:
        queries = Queries.of_changed(reader, run).with_added_rows(reader, run)
        curve = measure_curve(reader, queries, None, run)
    elif curve and reader.index:
        log.warning(
            f"{reader.folder}: without its vectors, nothing tells how few lists a search needs. "
            "By default it now visits them all; --nprobe sets fewer."
        )
        curve = curve.for_other_lists(reader.index.summary.lists)
    return replace(reader.record.summaries[EvaluateSummary], curve=asdict(curve) if curve else None)
