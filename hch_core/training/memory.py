"""Training on an array in memory, by the same stages that a cluster runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hch_core.arrays import Array, Arrays, Matrix, Vector
from hch_core.checks import check_row_count
from hch_core.numerics.threads import on_threads, serial_blas
from hch_core.settings import PARAMETERS, Settings
from hch_core.training.job import Job, shard_rows
from hch_core.training.stages import STAGES, stages_for
from hch_core.training.store import Part
from hch_core.training.summaries import Summaries


@dataclass(frozen=True)
class MemoryWorkspace:
    data: Matrix
    all_labels: Array | None = None
    saved: dict[str, Arrays] = field(default_factory=dict)

    def rows(self, shard: int) -> Matrix:
        size = shard_rows(self.data.shape[1])
        return self.data[shard * size : (shard + 1) * size]

    def labels(self, shard: int) -> tuple[Array, Vector]:
        assert self.all_labels is not None
        size = shard_rows(self.data.shape[1])
        return self.all_labels[shard * size : (shard + 1) * size], np.empty(0, np.int64)

    def load(self, name: str) -> Arrays:
        return self.saved[name]

    def save(self, name: str, **arrays: Any) -> None:
        self.saved[name] = {key: np.asarray(array, order="C") for key, array in arrays.items()}

    def load_all(self, names: Sequence[str]) -> list[Arrays]:
        return [self.saved[name] for name in names]

    def save_parts(self, name: str, parts: Sequence[Array]) -> Vector:
        self.saved[name] = {str(number): part for number, part in enumerate(parts)}
        return np.arange(len(parts) + 1)

    def load_parts(self, parts: Sequence[Part]) -> list[Array]:
        return [self.saved[part.name][str(part.start)] for part in parts]

    def drop(self, folder: str) -> None:
        for name in [name for name in self.saved if name.startswith(f"{folder}/")]:
            del self.saved[name]


def train_in_memory(
    rows: Matrix, settings: Settings, n_jobs: int | None = None, labels: Array | None = None
) -> Job:
    """Run every stage on finite rows. `stages.model.trained_model` takes the model from the result."""
    check_row_count("X", len(rows))
    return run_missing_stages(
        Job(settings, MemoryWorkspace(rows, labels), (len(rows), rows.shape[1]), on_threads(n_jobs))
    )


def retrain(job: Job, settings: Settings) -> Job:
    """Go on from a finished job with other settings, running again only the stages that they touch."""
    touched = {
        PARAMETERS[name].stage for name, value in vars(settings).items() if value != vars(job.settings)[name]
    }
    untouched = min((list(STAGES).index(stage) for stage in touched), default=len(STAGES))
    kept = {
        stage: summary
        for stage, summary in job.summaries.by_stage.items()
        if stage in list(STAGES)[:untouched]
    }
    return run_missing_stages(replace(job, settings=settings, summaries=Summaries(kept)))


def run_missing_stages(job: Job) -> Job:
    """Run the stages that the job has no summary of."""
    with serial_blas():
        for name, stage in stages_for(job.settings).items():
            if name not in job.summaries.by_stage:
                job.summaries.add(stage(job))
    return job
