"""What the Prefect UI shows of a training: its words, each stage's progress, the objective and the scores."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import httpx
from prefect import get_run_logger
from prefect.artifacts import create_progress_artifact, create_table_artifact, update_progress_artifact
from prefect.exceptions import MissingContextError

from hch_core.numerics.threads import on_threads
from hch_core.training.summaries import AlternateSummary
from hch_pipeline.changes.drift import shown_drift
from hch_pipeline.progress import Progress, log
from hch_pipeline.publishing import Published
from hch_pipeline.stages.recall_check import recall_of_version
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import redact

_UPDATE_SECONDS = 2
_CHECKED_RECALL = 0.95


class _ToPrefect(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(MissingContextError):  # a thread outside the flow
            get_run_logger().log(record.levelno, redact(record.getMessage()))


@contextmanager
def logs_forwarded() -> Iterator[None]:
    """Words for the logger `hch` reach the log of the task or flow that is running."""
    with ExitStack() as stack:
        log.addHandler(handler := _ToPrefect())
        stack.callback(log.removeHandler, handler)
        stack.callback(log.setLevel, log.level)
        stack.callback(setattr, log, "propagate", log.propagate)
        log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
        log.propagate = False  # Prefect prints them itself
        yield


class StageProgress(Progress):
    """A progress artifact for each stage, besides what the caller is `shown`."""

    def __init__(self, shown: Progress) -> None:
        self._shown = shown

    def stage_started(self, stage: str) -> None:
        self._shown.stage_started(stage)
        self._artifact, self._updated = create_progress_artifact(0, description=stage), time.monotonic()

    def advanced(self, done: int, total: int) -> None:
        self._shown.advanced(done, total)
        if time.monotonic() - self._updated > _UPDATE_SECONDS:
            self._update(100 * done / (total + 1))  # a stage may list more tasks

    def stage_finished(self, stage: str, seconds: float) -> None:
        self._shown.stage_finished(stage, seconds)
        self._update(100)
        get_run_logger().info(f"{stage}: done in {seconds:.1f} s")

    def _update(self, percent: float) -> None:
        with suppress(httpx.HTTPError):  # no reason to stop the work
            update_progress_artifact(self._artifact, percent)  # type: ignore[arg-type]
        self._updated = time.monotonic()


def report_results(reader: RunReader) -> None:
    """Under keys, so that the UI lists each with those of earlier runs."""
    alternation = reader.record.summaries.get(AlternateSummary)
    objective = [
        {"iteration": number, **{term: round(value, 6) for term, value in terms.items()}}
        for number, terms in enumerate(alternation.objective if alternation else [], 1)
    ]
    scores = reader.scores
    named = {
        "mAP": scores["map"],
        "neighbour recall": scores["recall"],
        "precision, radius 2": scores.get("precision_radius_2"),
        **{f"precision at {k}": value for k, value in scores.get("precision_at", {}).items()},
        **{name: scores[name] for name in ("rows", "queries", "bits")},
    }
    rows = [{"measure": name, "value": round(value, 4)} for name, value in named.items() if value is not None]
    if alternation:
        create_table_artifact(objective, "hch-objective", f"The objective per row of `{reader.folder}`")
    create_table_artifact(rows, "hch-scores", f"The scores of `{reader.folder}`")


def report_versions(published: Published, did: str, why: str, counts: dict[str, int]) -> None:
    """The new version beside the one before, if that was another; with what the flow `did`, and `why`.

    Checking the recall reads all vectors. So it is left out where the flow found nothing to do.
    """
    reader = published.now
    before, now = (_version_facts(run) if run else {} for run in (published.before, reader))
    now = {"what was done": did, "why": why} | now | counts
    if did != "nothing":
        now |= _recall_facts(reader)
    now |= {f"warning {number}": warning for number, warning in enumerate(published.warnings, 1)}
    rows = [{"measure": name, "before": before.get(name), "now": value} for name, value in now.items()]
    create_table_artifact(rows, "hch-versions", f"`{reader.folder}` beside the version before")


def _version_facts(reader: RunReader) -> dict[str, Any]:
    facts: dict[str, Any] = {"version": reader.folder.name, "version number": reader.manifest.version}
    facts |= {"rows": reader.rows, "recall": round(reader.scores["recall"], 4) if reader.trained else None}
    facts["embedding"] = reader.manifest.embedding
    drift = shown_drift(reader)
    return facts | {"drift": drift and round(drift, 3)}


def _recall_facts(reader: RunReader) -> dict[str, Any]:
    check = recall_of_version(reader, _CHECKED_RECALL, on_threads())
    return {
        f"found by --recall {_CHECKED_RECALL}": check and round(check["found"], 3),
        "its standard error": check and round(check["error"], 3),
    }
