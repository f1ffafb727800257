"""Training HCH or a baseline on a bench."""

import uuid
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Codes, Matrix, Vector, spans
from hch_core.baselines import BASELINES
from hch_core.labels import check_classes
from hch_core.method.normalizing import Normalizer, are_inliers
from hch_core.model.encoder import Encoder
from hch_core.numerics.threads import on_threads
from hch_core.training.job import Job, shard_rows
from hch_core.training.memory import retrain, run_missing_stages
from hch_core.training.stages.model import trained_model
from hch_pipeline.experiments.bench import Bench, fit_normalizer
from hch_pipeline.experiments.methods import BaselineSettings, PluginSettings, Trial
from hch_pipeline.experiments.plugins import MAX_ROWS, Plugged
from hch_storage.folder.live_rows import between
from hch_storage.folder.scratch import Scratch
from hch_storage.objects.location import Location


class Trained(NamedTuple):
    encoder: Encoder  # takes rows as the source has them
    train_rows: int


@dataclass(frozen=True)
class _Normalized(Encoder):
    """A baseline behind the normalizer that HCH's own models carry."""

    normalizer: Normalizer
    inner: Encoder

    def encode(self, vectors: Matrix, n_jobs: int | None = None) -> Codes:
        return self.inner.encode(self.normalizer(vectors), n_jobs)

    def encode_queries(self, vectors: Matrix, n_jobs: int | None = None) -> Matrix:
        return self.inner.encode_queries(self.normalizer(vectors), n_jobs)

    @property
    def ranked_by(self) -> str:
        return self.inner.ranked_by

    def affinity(self, queries: Matrix, codes: Codes) -> Matrix:
        return self.inner.affinity(queries, codes)


@dataclass(frozen=True)
class _Decoded(Encoder):
    """A plugged-in quantiser. As under `compact`, a query stays whole, and meets what the codes decode to."""

    normalizer: Normalizer
    inner: Plugged

    def encode(self, vectors: Matrix, n_jobs: int | None = None) -> Codes:
        return self.inner.encode(self.normalizer(vectors), n_jobs)

    def encode_queries(self, vectors: Matrix, n_jobs: int | None = None) -> Matrix:
        return self.normalizer.queries(vectors)

    @property
    def ranked_by(self) -> str:
        return "decoder"

    def affinity(self, queries: Matrix, codes: Codes) -> Matrix:
        normalizer, columns = self.normalizer, queries.shape[1]
        affinities = np.empty((len(queries), len(codes)), np.float32)
        for span in spans(len(codes), shard_rows(columns)):
            decoded = self.inner.decode(codes[span], columns) * normalizer.radius + normalizer.centre
            rows = normalizer.queries(decoded)
            own_terms = 0 if normalizer.metric.inner_product else np.square(rows).sum(axis=1) / 2
            affinities[:, span] = queries @ rows.T - own_terms
        return affinities


@dataclass(frozen=True)
class _Workspace(Scratch):
    bench: Bench

    def rows(self, shard: int) -> Matrix:
        return self.bench.shard(shard)

    def labels(self, shard: int) -> tuple[Array, Vector]:
        rows = self.bench.shards[shard]
        labels = self.bench.labels_of(np.r_[rows])
        if labels is None:
            check_classes("the source", None)
        assert labels is not None
        return labels, between(self.bench.asked_rows(), rows.start, rows.stop)


def trained(bench: Bench, trials: Iterable[Trial], scratch: Location) -> Generator[Trained, None, None]:
    """Train each in turn. HCH goes on from the training before, with the stages that are still valid."""
    space, job = _Workspace(scratch / uuid.uuid4().hex, bench.dataset.stored("vectors"), bench), None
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
                yield Trained(trained_model(job), min(trial.train_rows or bench.shape[0], bench.shape[0]))
    finally:
        space.location.remove()


def _baseline(bench: Bench, settings: BaselineSettings) -> Trained:
    """Only the sample is read. A supervised method never sees a row that is also a query."""
    plugin = settings.plugin if isinstance(settings, PluginSettings) else None
    supervised = plugin.use_labels if plugin else BASELINES[settings.name].supervised
    rng, allowed = (
        np.random.default_rng(settings.seed),
        bench.unasked_rows() if supervised else np.arange(bench.shape[0]),
    )
    chosen = rng.permutation(allowed)[: MAX_ROWS if plugin else BASELINES[settings.name].max_rows]
    rows, labels = bench.take(chosen), bench.labels_of(chosen) if supervised else None
    normalizer = fit_normalizer(rows, settings.metric)
    normalized = normalizer(rows)
    inliers = are_inliers(normalized)
    rows, labels = normalized[inliers], None if labels is None else labels[inliers]
    if not plugin:
        hasher = BASELINES[settings.name].fit(rows, settings.bits, rng, labels)
        return Trained(_Normalized(normalizer, hasher), len(chosen))
    plugged = plugin.fit(rows, settings.bits, settings.seed, labels)
    return Trained((_Decoded if plugged.as_returned else _Normalized)(normalizer, plugged), len(chosen))
