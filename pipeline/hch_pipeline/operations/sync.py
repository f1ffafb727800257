"""Bringing a run level with its source, with the model that it has."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

from hch_pipeline.changes.drift import warn_of_drift
from hch_pipeline.execution.choosing import tasks_for, timed_stage
from hch_pipeline.guards import guard
from hch_pipeline.inputs.arguments import data_arguments
from hch_pipeline.operations.index import reindexed
from hch_pipeline.options import Compute, EvaluationInputs, Guards, pop_options, read_options
from hch_pipeline.progress import Progress, log
from hch_pipeline.syncing.plan import Plan, Synced
from hch_pipeline.syncing.storing import forget_pending, fresh_fragment
from hch_pipeline.syncing.survey import NeedsTrainingError, Survey, own_source, surveyed
from hch_pipeline.syncing.upkeep import needs_new_index
from hch_storage.folder.finding import open_reader
from hch_storage.folder.manifest import Step
from hch_storage.folder.publishing import Change, changing
from hch_storage.folder.reader import RunReader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location, Place
from hch_storage.sources.read_options import ReadOptions
from hch_storage.tables.table import Given


def sync(run: Place, source: Any = None, *, dry_run: bool = False, **options: Any) -> Synced:
    """Do what `hch sync` does: match a run to its source as one new version, without training.

    Only files that are new or changed are opened. What users have added, removed and updated stays so.

    Args:
        run: The run's folder or URL.
        source: As `train` takes it; by default the one that the run was trained on, or last synced with.
        dry_run: Only count.
        **options: The command's, with underscores, such as `max_shrink=0.1` or `workers=2`.

    Returns:
        The counts of rows `added`, `changed` and `removed`, and of the `rows` that the run then holds.

    Example:
        >>> import numpy as np
        >>> from hch import train
        >>> vectors = np.random.default_rng(0).normal(size=(500, 16))
        >>> run = train(vectors[:400], "run", ids=range(400), preset="compact")
        >>> sync("run", vectors[10:420], ids=range(10, 420))
        Synced(added=20, changed=0, removed=10, rows=410)
    """
    if source is not None:
        source, options = data_arguments(source, options)
    return sync_run(SyncRequest.of(run, source, options), Progress(), dry_run=dry_run).counts


@dataclass(frozen=True, repr=False)  # its URLs may hold credentials
class SyncRequest:
    run: Location
    source: Given | None
    embedding: str | None
    guards: Guards
    beside: EvaluationInputs  # only ids and labels
    compute: Compute
    reading: ReadOptions

    @classmethod
    def of(cls, run: Place, source: Given | None, options: dict[str, Any]) -> "SyncRequest":
        beside = {name: options.pop(name, None) for name in ("ids", "labels")} | {"holdout": 0}
        return cls(
            Location.of(run),
            source,
            options.pop("embedding", None),
            pop_options(Guards, options),
            pop_options(EvaluationInputs, beside),
            pop_options(Compute, options),
            read_options(options),
        )


class Outcome(NamedTuple):
    counts: Synced
    before: RunReader
    now: RunReader  # the same, if nothing was published
    warnings: tuple[str, ...] = ()
    is_rejected: bool = False  # whether a rollback has gone back from these contents


def sync_run(
    request: SyncRequest,
    progress: Progress,
    dry_run: bool = False,
    on_schedule: bool = False,
    may_train: bool = False,
) -> Outcome:
    """A sync `on_schedule` respects a rollback. If it `may_train`, it leaves a new embedding to that."""
    with storage_faults(request.run), ExitStack() as stack:
        change, old = (
            (None, open_reader(request.run.absolute()))
            if dry_run
            else stack.enter_context(changing(request.run))
        )
        survey = surveyed(old, request.source or own_source(old), request.reading, request.beside)
        is_rejected = on_schedule and survey.contents in old.manifest.rejected
        if is_rejected or _is_level(old, survey, request.embedding):
            return Outcome(Synced(0, 0, 0, old.rows), old, old, is_rejected=is_rejected)
        if change and old.record.older:
            old = change.base()
        plan = Plan.of(old, survey)
        if may_train and plan.has_other_vectors and not request.guards.same_embedding:
            raise NeedsTrainingError("the source was embedded anew")
        warnings = guard(old.root, plan.comparison(request.embedding), request.guards)
        _check_embedding(old, request.embedding)
        plan.warn()
        now = _published(change, plan, request, progress, on_schedule) if change else old
    return Outcome(plan.counts, old, now, warnings)


def _is_level(reader: RunReader, survey: Survey, embedding: str | None) -> bool:
    has_same_files = not survey.read and list(survey.files) == list(reader.source_files.files)
    return has_same_files and embedding in (None, reader.manifest.embedding)


def _check_embedding(reader: RunReader, embedding: str | None) -> None:
    if embedding and reader.manifest.embedding not in (None, embedding):
        raise NeedsTrainingError(
            f"{reader.folder}: was embedded by {reader.manifest.embedding}, and its model does not suit the"
            f" vectors of {embedding}. Train again, with --overwrite."
        )


def _published(
    change: Change, plan: Plan, request: SyncRequest, progress: Progress, is_series: bool
) -> RunReader:
    old, fresh = plan.old, plan.found.fresh
    shape = len(fresh), old.model.columns
    with tasks_for(old, shape, request.compute, progress) as tasks, timed_stage("sync", progress):
        first_id = 0 if old.datasets[0].own_ids or not len(fresh) else int(plan.found.ids[0])
        fragment = (
            fresh_fragment(change, old, plan.survey, fresh, first_id, tasks, tasks.local)
            if len(fresh)
            else None
        )
        new = plan.applied(change, old, fragment, tasks)
    warn_of_drift(old, new)
    if needs_new_index(new):
        log.info("The rows have changed so much that the index is made again")
        new = reindexed(change, new, None, request.compute, progress)
    if is_series and not old.manifest.is_series:  # so that it gets its `latest`
        change.unsettle()
    embedding = request.embedding or old.manifest.embedding
    published = change.publish(new.with_facts(embedding=embedding, is_series=is_series), Step("sync"))
    forget_pending(change)
    return published
