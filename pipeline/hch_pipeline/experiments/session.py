"""What a comparison and a sweep share: store the source, run the missing cells, publish the results."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

from hch_core.errors import DamageError, InputError, WorkersDiedError
from hch_core.method.normalizing import NoVariationError
from hch_core.numerics.threads import Map
from hch_pipeline.execution.remote import StorageProbe
from hch_pipeline.experiments.bench import Bench
from hch_pipeline.experiments.cells import Cell, Cells
from hch_pipeline.experiments.folder import MANIFEST, SCRATCH, Folder, Manifest, claimed
from hch_pipeline.experiments.methods import PluginSettings, Trial
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Compute, EvaluationInputs, Request, pop_options
from hch_pipeline.progress import Progress, log
from hch_pipeline.reports.publishing import publish_experiment
from hch_storage.folder.scratch import remove_workspaces
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.sources.description import describe
from hch_storage.sources.read_options import ReadOptions

if TYPE_CHECKING:
    from hch_pipeline.execution.cluster import Cluster

Work: TypeAlias = Callable[[], None]
Runner: TypeAlias = Callable[[str, Work], None]  # does the named stage's work; a flow makes a task of it


def directly(stage: str, work: Work) -> None:
    work()


def source_request(source: str, out: str, overwrite: bool, options: dict[str, Any]) -> Request:
    """The request to store the source. The options that it takes are removed from `options`."""
    groups = (
        pop_options(ReadOptions, options),
        pop_options(EvaluationInputs, options),
        pop_options(Compute, options),
    )
    return Request(os.fspath(source), os.fspath(out), overwrite, *groups, None)


class Session:
    def __init__(
        self, checked: CheckedRequest, folder: Folder, progress: Progress, runner: Runner, stack: ExitStack
    ) -> None:
        self._checked, self._folder, self._progress, self._runner = checked, folder, progress, runner
        self._stack = stack
        self._cluster: Cluster | None = None

    def bench(self, metric: str | None, max_queries: int | None) -> Bench:
        """True neighbours are Euclidean unless the source brings its own, or a `metric` is named."""
        if self._folder.manifest.data is None:
            self._stage("ingest", lambda: self._folder.store(self._checked.inputs))
        return Bench(self._folder.dataset, self._folder.data, metric or "euclidean", max_queries)

    def cells(
        self, stage: str, bench: Bench, trials: Sequence[Trial], chain_length: int = 1
    ) -> dict[Trial, Cell]:
        """Run those that are not stored. A task takes up to `chain_length` consecutive trials."""
        cells, trials = Cells(self._folder.out, bench), list(dict.fromkeys(trials))
        missing = [trial for trial in trials if not (cell := cells.read(trial)) or "error" in cell]
        if len(missing) < len(trials):
            log.info(f"{stage}: {len(trials) - len(missing):,} of {len(trials):,} are stored already")
        if missing:
            chains = [missing[at : at + chain_length] for at in range(0, len(missing), chain_length)]
            self._fill(stage, cells, chains)
        found = {trial: cell for trial in trials if (cell := cells.read(trial))}
        if len(found) < len(trials):
            raise DamageError(f"{self._folder.out}: lost a cell's file. Run the same command again.")
        return found

    def publish(self, bench: Bench, results: dict[str, Any]) -> dict[str, Any]:
        """Record the results with the facts of their bench, and write the tables and the report."""
        manifest, out, queries = self._folder.manifest, self._folder.out, bench.queries()
        manifest.results = complete = results | {
            "source": describe(self._checked.inputs.source),
            "rows": bench.shape[0],
            "queries": len(queries.vectors),
            "queries_are_rows": queries.own_rows is not None,
            "recall_queries": len(queries.for_recall(bench.shape[0])),
            "truth": bench.metric if queries.truth is None else "source",
        }
        manifest.write(out)
        self._stage("report", lambda: publish_experiment(manifest.kind, complete, out))
        return complete

    def _fill(self, stage: str, cells: Cells, chains: list[list[Trial]]) -> None:
        if self._cluster is None:
            from hch_pipeline.execution.cluster import open_cluster

            probe = StorageProbe(self._folder.out / MANIFEST, self._folder.manifest.id, self._folder.out)
            compute = self._checked.request.compute
            self._cluster = self._stack.enter_context(
                open_cluster(compute, probe, self._progress, len(chains))
            )
        cluster, total = self._cluster, sum(map(len, chains))
        try:
            cells.bench.truth()
        except DamageError:
            self._stage("true neighbours", lambda: cells.bench.store_truth(cluster))

        def run_chains() -> None:
            done = 0
            for chain in _filled(cluster, cells, chains):
                tenths, done = 10 * done // total, done + len(chain)
                if tenths < 10 * done // total < 10:
                    log.info(f"{stage}: {done:,} of {total:,}")

        self._stage(stage, run_chains)

    def _stage(self, name: str, work: Work) -> None:
        def guarded() -> None:
            try:
                with storage_faults(self._folder.out):
                    work()
            except NoVariationError as error:
                raise InputError(f"{self._checked.inputs.source.rows.name}: {error}") from None

        if self._cluster:
            self._cluster.count.restart()
        self._progress.stage_started(name)
        started = time.monotonic()
        self._runner(name, guarded)
        self._progress.stage_finished(name, time.monotonic() - started)


def _filled(cluster: Map, cells: Cells, chains: list[list[Trial]]) -> Iterator[list[Trial]]:
    """Each chain once it is done. Plugged-in methods come last, since one may crash its workers."""
    waiting = deque(sorted(chains, key=lambda chain: isinstance(chain[0], PluginSettings)))
    own = [chain for chain in waiting if not isinstance(chain[0], PluginSettings)]
    for _ in cluster(cells.fill, own):
        yield waiting.popleft()
    while waiting:
        try:
            for _ in cluster(cells.fill, list(waiting)):
                yield waiting.popleft()
        except WorkersDiedError:
            cells.fail(waiting[0][0], "it ended its worker's process again and again, perhaps out of memory")
            yield waiting.popleft()


@contextmanager
def open_session(
    kind: str, checked: CheckedRequest, progress: Progress, runner: Runner = directly
) -> Iterator[Session]:
    """Claim the request's folder. The cluster starts only if a cell is missing."""
    out, fresh = Location(checked.request.out).absolute(), Manifest(kind, checked.identity)
    with storage_faults(out), claimed(out, fresh, checked.request.overwrite) as folder:
        with ExitStack() as stack:
            yield Session(checked, folder, progress, runner, stack)
        remove_workspaces(out / SCRATCH)
