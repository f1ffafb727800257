"""The part of the flow `hch` that syncs a series, and decides whether a training is to follow."""

from typing import NamedTuple

from hch_flows.reporting import StageProgress, report_versions
from hch_pipeline.operations.sync import Outcome, SyncRequest, sync_run
from hch_pipeline.options import EvaluationInputs, Request
from hch_pipeline.progress import Progress, log
from hch_pipeline.publishing import Published, patient_turn, prune, prune_syncs
from hch_pipeline.series import why_settings_differ
from hch_pipeline.syncing.survey import NeedsTrainingError
from hch_pipeline.syncing.upkeep import why_training_pays
from hch_storage.folder.finding import latest_version
from hch_storage.folder.reader import RunReader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location

ROLLED_BACK = "a rollback has gone back from this source or training; overwrite=true publishes it again"


class Decision(NamedTuple):
    why_train: str | None  # None if the flow is done
    latest: RunReader | None = None


def synced(request: Request, may_train: bool, keep: int | None) -> Decision:
    root = Location(request.out).absolute()
    with storage_faults(root):
        latest = latest_version(root) if root.exists() else None
    if not (latest and latest.trained and latest.record.complete):
        return Decision("there was no model yet")
    if request.overwrite:
        return Decision("overwrite asks for it")
    if other := why_settings_differ(latest, request):
        if may_train:
            return Decision(other)
        log.warning(f"{root}: keeps the settings of its training, since retrain is never: {other}")
    try:
        outcome = sync_run(_sync_request(root, request), StageProgress(Progress()), False, True, may_train)
    except NeedsTrainingError as error:
        if may_train:
            return Decision(str(error).partition(". Train")[0])
        raise
    is_new = outcome.now is not outcome.before
    if may_train and not outcome.is_rejected and (reason := why_training_pays(outcome.now)):
        return Decision(reason)
    _report(outcome, is_new, may_train)
    if keep:
        with storage_faults(root), patient_turn(root) as change:
            prune(change, keep)
            prune_syncs(change, keep)
    return Decision(None, outcome.now)


def _sync_request(root: Location, request: Request) -> SyncRequest:
    beside = EvaluationInputs(labels=request.evaluation.labels, ids=request.evaluation.ids, holdout=0)
    embedding = request.search_data.embedding
    return SyncRequest(
        root, request.source, embedding, request.guards, beside, request.compute, request.reading
    )


def _report(outcome: Outcome, is_new: bool, may_train: bool) -> None:
    if outcome.is_rejected:
        log.warning(f"{outcome.now.root}: nothing is published, since {ROLLED_BACK}")
        did, why = "nothing", ROLLED_BACK
    elif is_new:
        did, why = (
            "sync",
            "neither drift nor growth calls for a training" if may_train else "retrain is never",
        )
    else:
        did, why = "nothing", "the source is unchanged"
    counts = outcome.counts._asdict()
    log.info(", ".join(f"{name}: {count:,}" for name, count in counts.items()))
    facts = {f"rows {name}": count for name, count in counts.items() if name != "rows"}
    published = Published(outcome.before if is_new else None, outcome.now, warnings=outcome.warnings)
    report_versions(published, did, why, facts)
