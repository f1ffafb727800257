"""Training HCH or a baseline on a bench, behind one face."""

import uuid
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Codes, Matrix
from hch_core.baselines import BASELINES
from hch_core.method.normalizing import are_inliers
from hch_core.numerics.threads import on_threads
from hch_core.training.job import Job
from hch_core.training.memory import retrain, run_missing_stages
from hch_core.training.stages.model import trained_model
from hch_pipeline.experiments.bench import Bench, fit_normalizer
from hch_pipeline.experiments.methods import BaselineSettings, Trial
from hch_storage.folder.scratch import Scratch
from hch_storage.objects.location import Location

Affinity = Callable[[Codes, Codes], Matrix]


@dataclass(frozen=True)
class Coder:
    """A trained method. It takes rows as the source has them."""

    bits: int
    train_rows: int
    encode: Callable[[Matrix], Codes]
    encode_stored: Callable[[Matrix], Codes]
    affinity: Affinity | None = None  # what it ranks by, if not Hamming distance


@dataclass(frozen=True)
class _Workspace(Scratch):
    bench: Bench

    def rows(self, shard: int) -> Matrix:
        return self.bench.shard(shard)


def trained(bench: Bench, trials: Iterable[Trial], scratch: Location) -> Generator[Coder, None, None]:
    """Train each in turn. HCH goes on from the training before, with the stages that are still valid."""
    space, job = _Workspace(scratch / uuid.uuid4().hex, bench.dataset.vectors, bench), None
    try:
        for trial in trials:
            if isinstance(trial, BaselineSettings):
                yield _baseline(bench, trial)
            else:
                job = (
                    retrain(job, trial)
                    if job
                    else run_missing_stages(Job(trial, space, bench.shape, on_threads(1)))
                )
                yield _hch(job)
    finally:
        space.location.remove()


def _hch(job: Job) -> Coder:
    model, count = trained_model(job), job.shape[0]

    def encode(rows: Matrix) -> Codes:
        return model.encode(rows, n_jobs=1)

    return Coder(model.bits, min(job.settings.train_rows or count, count), encode, encode)


def _baseline(bench: Bench, settings: BaselineSettings) -> Coder:
    """Only the sample is read. A supervised method never sees a row that is also a query."""
    baseline, rng = BASELINES[settings.name], np.random.default_rng(settings.seed)
    allowed = bench.unasked_rows() if baseline.supervised else np.arange(bench.shape[0])
    chosen = rng.permutation(allowed)[: baseline.max_rows]
    rows, labels = bench.take(chosen), bench.labels() if baseline.supervised else None
    normalizer = fit_normalizer(rows, settings.metric)
    normalized = normalizer(rows)
    inliers = are_inliers(normalized)
    hasher = baseline.fit(
        normalized[inliers], settings.bits, rng, None if labels is None else labels[chosen[inliers]]
    )
    probe = hasher.encode(normalizer(rows[:1]))
    return Coder(
        settings.bits,
        len(chosen),
        lambda vectors: hasher.encode(normalizer(vectors)),
        lambda vectors: hasher.encode_stored(normalizer(vectors)),
        None if hasher.affinity(probe, probe) is None else hasher.affinity,  # type: ignore[arg-type]
    )
