"""A training: its stages in order, each recorded once it is done, so that another call can resume."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from hch_core.checks import check_row_count
from hch_core.errors import DamageError
from hch_core.lazy import cached
from hch_core.method.normalizing import NoVariationError
from hch_core.numerics.threads import Map, on_threads, serial_blas
from hch_core.settings import Settings
from hch_core.training.job import Job, shard_rows
from hch_core.training.stages import STAGES, stages_for
from hch_core.training.stages.model import trained_model
from hch_core.training.summaries import AlternateSummary, Summary
from hch_pipeline.changes.carrying import warn_of_dropped
from hch_pipeline.changes.drift import own_error
from hch_pipeline.execution.compiling import compiling_ahead
from hch_pipeline.execution.in_process import Threads, suits_threads
from hch_pipeline.execution.remote import StorageProbe
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.inputs.queries import Queries
from hch_pipeline.progress import Progress, log
from hch_pipeline.publishing import patient_turn, prune, publish_training
from hch_pipeline.stages.calibrate import measure_curve
from hch_pipeline.stages.encode import encode
from hch_pipeline.stages.evaluate import evaluate
from hch_pipeline.stages.fine import fine_stage
from hch_pipeline.stages.ingest import ingest, shared_rows
from hch_pipeline.stages.ranking import true_neighbors_in
from hch_storage.folder.build import Build, building, own_data
from hch_storage.folder.finding import latest_version, open_reader
from hch_storage.folder.index_building import build_index
from hch_storage.folder.model_file import write_model
from hch_storage.folder.names import CODES, FINE, INDEX, MODEL, RECORD, TRUTH, UNSETTLED
from hch_storage.folder.new_fragments import index_ids
from hch_storage.folder.reader import RunReader
from hch_storage.folder.scratch import Scratch
from hch_storage.folder.summaries import (
    EncodeSummary,
    EvaluateSummary,
    FineSummary,
    IndexSummary,
    IngestSummary,
)
from hch_storage.folder.verifying import verify
from hch_storage.objects.array_folder import ArrayFolder
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.sources.description import describe
from hch_storage.tables.table import InMemory

if TYPE_CHECKING:
    from hch_pipeline.execution.cluster import Cluster

_SPENT_SCRATCH = {"partition": "shuffle", "evaluate": ""}  # the folder that no later stage needs
_KEPT_TRAININGS = 2


def stage_names(settings: Settings | None, has_fine_codes: bool = False) -> list[str]:
    """Without settings, the source is only stored."""
    if not settings:
        return ["ingest"]
    storing = ["encode", "index"] if settings.compact else ["encode"]
    if has_fine_codes:
        storing.append("fine")
    return ["ingest", *stages_for(settings), *storing, "evaluate"]


def run_stages(checked: CheckedRequest, progress: Progress, dask: bool | None = None) -> RunReader:
    with open_training(checked, progress, dask=dask) as training:
        for stage in training.pending:
            training.run(stage)
        return training.publish()


@contextmanager
def open_training(
    checked: CheckedRequest,
    progress: Progress,
    in_series: Callable[[], AbstractContextManager[Build]] | None = None,
    dask: bool | None = None,
) -> Iterator["Training"]:
    """Claim the request's folder, unless a series has done that and gives the training its place.

    Unless `dask` decides that, a small source trains on threads. A cluster starts when a stage needs it.
    """
    request, out = checked.request, Location(checked.request.out)
    with (
        storage_faults(out),
        in_series()
        if in_series
        else building(out.absolute(), checked.fresh_record(), request.overwrite) as build,
        compiling_ahead(checked.settings),
        ExitStack() as stack,
    ):
        if not (in_series or build.is_published or request.keep_changes or checked.trains_in_place):
            with suppress(DamageError):  # that may be why it is being replaced
                if (replaced := latest_version(build.root)) and replaced.trained:
                    warn_of_dropped(replaced, "stop now, and pass --keep-changes")
        shape = checked.inputs.source.rows.vectors.shape
        small = suits_threads(shape, request.compute) if dask is None else not dask
        yield Training(checked, build, progress, stack, small)


class Training:
    def __init__(
        self, checked: CheckedRequest, build: Build, progress: Progress, stack: ExitStack, small: bool
    ) -> None:
        self._small = small
        self._checked, self._build, self._progress, self._stack = checked, build, progress, stack
        self.record = build.record
        self._found_complete = build.record.complete
        if self.record.stages:
            log.info(
                "The run is already complete"
                if self.record.complete
                else f"Resuming after {list(self.record.stages)[-1]}"
            )

    @property
    def pending(self) -> list[str]:
        """None of a complete run, even if this release has stages that it lacks."""
        has_fine_codes = self._checked.request.search_data.has_fine_codes
        names = [] if self.record.complete else stage_names(self._checked.settings, has_fine_codes)
        return [name for name in names if name not in self.record.stages]

    def run(self, stage: str) -> None:
        self._cluster.count.restart()
        self._progress.stage_started(stage)
        self._started = time.monotonic() - self.record.checkpoint.get("seconds", 0)
        own: dict[str, Callable[[], Summary]] = {
            "ingest": self._ingest,
            "encode": self._encode,
            "index": self._index,
            "fine": self._fine,
            "evaluate": self._evaluate,
        }
        with storage_faults(self._build.root), serial_blas():
            summary = own[stage]() if stage in own else self._learn(stage)
            seconds = time.monotonic() - self._started
            self.record.stages[stage] = {"seconds": seconds, "summary": asdict(summary)}
            self.record.checkpoint = {}
            self._build.commit()
            if stage in _SPENT_SCRATCH:
                ArrayFolder(self._build.scratch).clear(self._cluster, _SPENT_SCRATCH[stage])
        self._progress.stage_finished(stage, seconds)

    def finish(self) -> None:
        """Once no stage is pending."""
        self._stack.close()
        if not self._build.is_published:
            self._build.finish()

    def publish(self) -> RunReader:
        """Finish, and make it the latest version if it is not. Returns that version."""
        self.finish()
        build, request = self._build, self._checked.request
        if self._found_complete:
            verify(
                open_reader(build.root, trained=False) if build.is_published else build.reader, on_threads()
            )
        if not build.is_published or request.keep or (build.root / UNSETTLED).exists():
            with patient_turn(build.root) as change:
                build.check_claim()
                if not build.is_published:
                    published = publish_training(change, build.name, self._checked, request.keep_changes)
                    prune(change, request.keep or _KEPT_TRAININGS)
                    return published.now
                prune(change, request.keep)
        return open_reader(build.root, trained=False)

    @cached
    def _cluster(self) -> "Cluster | Threads":
        if self._small:
            return Threads(self._progress)

        from hch_pipeline.execution.cluster import open_cluster

        rows, columns = self._checked.inputs.source.rows.vectors.shape
        probe = StorageProbe(self._build.path / RECORD, self.record.id, self._build.root)
        useful = rows // shard_rows(columns) + 2
        return self._stack.enter_context(
            open_cluster(self._checked.request.compute, probe, self._progress, useful)
        )

    @property
    def _reader(self) -> RunReader:
        return self._build.reader

    @property
    def _job(self) -> Job:
        data, settings = self._reader.datasets[0], self._checked.settings
        assert settings is not None
        vectors, labels = data.stored("vectors"), data.stored("labels") if settings.use_labels else None
        space = Scratch(
            self._build.scratch, vectors, stored_labels=labels, has_queries="queries" in data.arrays
        )
        shape = vectors.shape[0], vectors.shape[1]
        return Job(
            settings,
            space,
            shape,
            self._cluster,
            self.record.summaries,
            self._checkpoint,
            self.record.under_way,
            self._checked.request.search_data.allows_rescoring,
        )

    def _checkpoint(self, summary: Summary) -> None:
        self.record.checkpoint = {
            "stage": summary.stage,
            "seconds": time.monotonic() - self._started,
            "summary": asdict(summary),
        }
        self._build.commit()
        if isinstance(summary, AlternateSummary):
            log.info(f"iteration {len(summary.objective)}: objective {summary.objective[-1]['total']:.5f}")

    def _ingest(self) -> IngestSummary:
        inputs, settings = self._checked.inputs, self._checked.settings
        read = describe(inputs.source)
        if self.record.data != own_data(self.record):
            if summary := shared_rows(self._build.root, self.record.data, self._cluster):
                return replace(summary, read=read)
            self.record.data = own_data(self.record)
            self._build.commit()
        # Another machine may lack a file of this one, or worse, have another under its name.
        only_here = any(
            isinstance(file, InMemory) or (file.local and not self._cluster.local)
            for file in inputs.all_files
        )
        run: Map = on_threads(1) if only_here else self._cluster
        path = self._build.root / self.record.data
        dataset, counts = ingest(inputs, path, run, settings.seed if settings else 0)
        check_row_count(inputs.source.rows.name, dataset.vectors.shape[0])
        id_index = index_ids(dataset, path, self._cluster)
        return IngestSummary(
            dataset.entry(), **counts, metric=inputs.source.metric, read=read, id_index=id_index
        )

    def _learn(self, stage: str) -> Summary:
        try:
            return STAGES[stage](self._job)
        except NoVariationError as error:
            raise NoVariationError(f"{self._checked.inputs.source.rows.name}: {error}") from None

    def _encode(self) -> EncodeSummary:
        model = replace(trained_model(self._job), column_names=self._reader.datasets[0].column_names)
        path = self._build.path
        digest = write_model(model, path / MODEL)
        vectors = self._reader.datasets[0].stored("vectors")
        codes = encode(path / MODEL, model.bits, vectors, path / CODES / self.record.part_name, self._cluster)
        return EncodeSummary(digest, codes.entry())

    def _index(self) -> IndexSummary:
        asked = self._checked.request.search_data
        done = self.record.under_way.get(IndexSummary) or IndexSummary(asked.lists, not asked.no_spill)
        path = self._build.path / INDEX / self.record.part_name
        return build_index(self._reader, path, done, self._cluster, self._checkpoint)

    def _fine(self) -> FineSummary:
        asked, path = self._checked.request.search_data, self._build.path / FINE / self.record.part_name
        return fine_stage(self._reader, asked, path, self._cluster)

    def _evaluate(self) -> EvaluateSummary:
        reader = self._reader
        queries = Queries.of(reader.datasets[0], self._cluster)
        truth = true_neighbors_in(reader, queries, self._cluster)
        curve = measure_curve(reader, queries, truth, self._cluster)
        scores = evaluate(
            reader, queries, truth, curve, self._cluster, for_labels=queries.for_labels(reader.rows)
        )
        stored = StoredArray(self._build.path / TRUTH, truth.shape, truth.dtype, shard_rows(truth.shape[1]))
        error = own_error(reader, self._cluster)
        return EvaluateSummary(scores, stored.written(truth).entry(), asdict(curve), error)
