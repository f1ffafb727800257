"""Reduce: the normalizer, and whitened principal axes, from a sample of the rows."""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.components import leading_axes
from hch_core.method.islands import are_on_land, axes_with, find_islands
from hch_core.method.metric import METRICS
from hch_core.method.normalizing import Normalizer, are_inliers
from hch_core.model.hamming import reduced
from hch_core.training.job import Context, Job
from hch_core.training.stages.sample import draw_sample, first_distinct, sample_batches
from hch_core.training.store import Piece
from hch_core.training.summaries import ReduceSummary

_PILOT_ROWS = 2048
_GATHERED_ROWS = 20_000
_DRIVER_VALUES = 1 << 22  # the most numbers of a sample that are gathered in one place
_EXACT_COLUMNS = 2048  # beyond, the covariance is too large to gather, and a subspace of it is iterated
_WIDE_PAPER_COMPONENTS = 512
_POWER_PASSES = 4
_OVERSAMPLING = 64
_DOT_REACH = 20  # so many times as far out lie the outliers of an inner product, whose hits are the long rows


@dataclass(frozen=True)
class Reduction:
    """Rows to whitened principal components y. The first `components` of them make r."""

    normalizer: Normalizer
    axes: Matrix  # (d, q)
    variances: Vector  # (q,) of y
    components: int
    unit_length: bool  # of r
    islands: Matrix  # which only `compact` looks for

    def __call__(self, rows: Matrix) -> Matrix:
        """Without the outliers."""
        normalized = self.normalizer(rows)
        reach = _DOT_REACH if self.normalizer.metric.inner_product else 1
        kept = are_on_land(normalized if reach == 1 else normalized / reach, self.islands / reach)
        return (normalized if kept.all() else normalized[kept]) @ self.axes

    def r(self, y: Matrix) -> Matrix:
        return reduced(y[:, : self.components], self.unit_length)

    @property
    def axes_of_r(self) -> Matrix:
        return self.axes[:, : self.components].copy()

    @classmethod
    def load(cls, context: Context) -> "Reduction":
        arrays = context.space.load("reduction")
        normalizer = Normalizer.of(arrays)
        unit_length = normalizer.metric.unit_length and not context.settings.compact
        components = int(arrays["components"])
        return cls(
            normalizer, arrays["axes"], arrays["variances"], components, unit_length, arrays["islands"]
        )


def reduce(job: Job) -> ReduceSummary:
    settings, columns = job.settings, job.shape[1]
    pieces, reserved = draw_sample(job)
    tasks = sample_batches(job, pieces)
    share = min(_PILOT_ROWS, _DRIVER_VALUES // 4 // columns + 32) / sum(piece.rows for piece in pieces)
    pilot = np.concatenate(list(job.map(_pilot_rows, tasks, share)))
    normalizer = Normalizer.fit(pilot[first_distinct(pilot, len(pilot))], METRICS[settings.metric])

    components = settings.components if settings.compact else max(settings.components, settings.bits)
    width = components
    if settings.follows_paper:
        width = max(components, columns if columns <= _EXACT_COLUMNS else _WIDE_PAPER_COMPONENTS)
    count, mean, variances, axes = _principal_axes(job, tasks, normalizer, min(width, columns))
    components = min(components, len(variances))
    normalizer, islands = normalizer.centred_on(mean), np.empty((0, columns), np.float32)
    if settings.compact:  # which must keep the distances, and serve every row
        most = _DRIVER_VALUES // columns // len(tasks) + 1
        islands = find_islands(np.concatenate(list(job.map(_outliers, tasks, normalizer, most))))
        axes = axes_with(islands, axes)
        components = axes.shape[1]
    else:
        gains = variances**-settings.whiten
        gains /= np.sqrt(np.sum((variances * gains**2)[:components]))  # |r|^2 is 1 on average
        axes, variances = axes * gains.astype(np.float32), variances * gains**2
    found = {"axes": axes, "variances": variances, "components": components, "islands": islands}
    job.space.save("reduction", **normalizer.arrays(), **found)

    share = min(_GATHERED_ROWS, _DRIVER_VALUES // components + 2 * components) / count
    reduced_pieces, reduced_sample = zip(*job.map(_reduce_sample, tasks, share), strict=True)
    rows = np.concatenate(reduced_sample)
    job.put("reduced_sample", rows[job.rng("overview").permutation(len(rows))])
    return ReduceSummary(
        components=components,
        width=axes.shape[1],
        sample=[list(piece) for piece in pieces],
        reduced_sample=[list(piece) for piece in reduced_pieces if piece.rows],
        reserved=[list(piece) for piece in reserved],
    )


def _pilot_rows(context: Context, share: float, pieces: list[Piece]) -> Matrix:
    rows = context.gather(pieces)
    rows = rows[context.rng("pilot").permutation(len(rows))] if len(pieces) > 1 else rows
    return rows[first_distinct(rows, int(share * len(rows)) + 2)]


def _outliers(context: Context, normalizer: Normalizer, most: int, pieces: list[Piece]) -> Matrix:
    rows = normalizer(context.gather(pieces))
    return rows[~are_inliers(rows)][:most]


def _principal_axes(
    job: Job, tasks: list[list[Piece]], normalizer: Normalizer, width: int
) -> tuple[int, Vector, Vector, Matrix]:
    """The count and mean of the sample's inliers, and their leading variances and axes."""
    columns = job.shape[1]
    if columns <= max(_EXACT_COLUMNS, width + _OVERSAMPLING):
        count, total, squares = job.total(_moments, tasks, normalizer, False)
        mean = total / count
        return count, mean, *leading_axes(squares / count - np.outer(mean, mean), width)
    product = job.rng("basis").standard_normal((columns, width + _OVERSAMPLING))
    for _ in range(_POWER_PASSES):
        basis = np.linalg.qr(product)[0].astype(np.float32)
        job.put("basis", basis)
        count, total, squares = job.total(_moments, tasks, normalizer, True)
        mean = total / count
        product = squares / count - np.outer(mean, mean @ basis)
    variances, axes = leading_axes(basis.T @ product, width)
    return count, mean, variances, basis @ axes


def _moments(
    context: Context, normalizer: Normalizer, in_basis: bool, pieces: list[Piece]
) -> tuple[int, Vector, Matrix]:
    rows = normalizer.drop_outliers(context.gather(pieces))
    right = rows @ context.space.load("basis")["rows"] if in_basis else rows
    return len(rows), rows.sum(axis=0, dtype=np.float64), (rows.T @ right).astype(np.float64)


def _reduce_sample(context: Context, share: float, pieces: list[Piece]) -> tuple[Piece, Matrix]:
    """Save r of some sample rows; return the components of a share of them."""
    reduction = Reduction.load(context)
    y = reduction(context.gather(pieces))[:, : reduction.components]
    shown = context.rng("shown").permutation(len(y))[: int(share * len(y)) + 1]
    return context.put(f"reduced-{pieces[0].name}", reduction.r(y)), y[shown]
