"""Features: Phi for every training row, and the U that the alternation starts from."""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Matrix, Vector, spans, unit
from hch_core.method.components import principal_axes
from hch_core.method.contrast import Weights
from hch_core.method.rotation import best_random_rotation, itq_rotation, random_rotation
from hch_core.method.smoothing import OWN_SHARE, Smoother
from hch_core.model.hamming import AnchorTerm, HammingModel
from hch_core.training.job import Context, Job
from hch_core.training.stages.anchors import learn_smoother
from hch_core.training.stages.partition import alternated_groups
from hch_core.training.stages.reduce import Reduction
from hch_core.training.summaries import FeaturesSummary

_TILE_ROWS = 1024


@dataclass(frozen=True)
class LinearFeatures:
    """Phi is the leading components."""

    reduction: Reduction
    width: int

    def __call__(self, y: Matrix) -> Matrix:
        return y[:, : self.width] / np.float32(np.sqrt(self.reduction.variances[: self.width].sum()))

    def of_group(self, context: Context, number: int, y: Matrix) -> Matrix:
        return self(y)

    def model(self, u: Matrix) -> HammingModel:
        projection = self.reduction.axes[:, : self.width] @ u
        return HammingModel(self.reduction.normalizer, projection, np.zeros(u.shape[1], np.float32))

    def first_weights(self, u: Matrix) -> Weights:
        """The bits of `model(u)`, in the form that refinement trains."""
        linear = np.pad(u, ((0, self.reduction.components - self.width), (0, 0)))
        return Weights(linear, np.zeros((0, u.shape[1]), np.float32), np.zeros(u.shape[1], np.float32))

    def refined_model(self, weights: Weights) -> HammingModel:
        return HammingModel(
            self.reduction.normalizer, weights.linear, -weights.bias, self.reduction.axes_of_r
        )


@dataclass(frozen=True)
class SmoothedFeatures:
    """Phi is the principal components of smoothed r."""

    reduction: Reduction
    smoother: Smoother
    centre: Vector  # (p,)
    axes: Matrix  # (p, width)

    @property
    def width(self) -> int:
        return self.axes.shape[1]

    def __call__(self, y: Matrix) -> Matrix:
        return (self.smoother(self.reduction.r(y)) - self.centre) @ self.axes

    def of_group(self, context: Context, number: int, y: Matrix) -> Matrix:
        z, phi = context.space.load(f"anchored/{number}"), np.empty((len(y), self.width), np.float32)
        for span in spans(len(y), _TILE_ROWS):
            smoothed = self.smoother.with_weights(
                self.reduction.r(y[span]), z["ids"][span], z["weights"][span]
            )
            phi[span] = (smoothed - self.centre) @ self.axes
        return phi

    def model(self, u: Matrix) -> HammingModel:
        projection, axes = self.axes @ u, self.reduction.axes_of_r
        return HammingModel(
            self.reduction.normalizer, projection, self.centre @ projection, axes, self.smoother
        )

    def first_weights(self, u: Matrix) -> Weights:
        """Nearly the bits of `model(u)`, in the form that refinement trains: unit(z T) becomes z unit(T)."""
        projection = self.axes @ u
        return Weights(
            OWN_SHARE * projection, unit(self.smoother.table) @ projection, -self.centre @ projection
        )

    def refined_model(self, weights: Weights) -> HammingModel:
        normalizer, axes = self.reduction.normalizer, self.reduction.axes_of_r
        term = AnchorTerm(self.smoother.anchors, weights.anchored)
        return HammingModel(normalizer, weights.linear, -weights.bias, axes, anchor_term=term)


def load_features(context: Context) -> LinearFeatures | SmoothedFeatures:
    settings, reduction = context.settings, Reduction.load(context)
    if settings.smoothing:
        arrays = context.space.load("smoothed")
        smoother = Smoother(arrays["anchors"], arrays["table"])
        return SmoothedFeatures(reduction, smoother, arrays["centre"], arrays["axes"])
    width = len(reduction.variances)
    return LinearFeatures(reduction, width if settings.follows_paper else min(width, settings.bits))


def features(job: Job) -> FeaturesSummary:
    numbers, classes, sizes = zip(*alternated_groups(job), strict=True)
    reduced_sample = job.space.load("reduced_sample")["rows"]
    if job.settings.smoothing:
        _learn_smoothed(job, Reduction.load(job).r(reduced_sample))
    phi = load_features(job)
    sums, gram = np.zeros((max(classes) + 1, phi.width)), np.zeros(())
    for hyper_class, (total, squares) in zip(classes, job.map(_expand_group, numbers), strict=True):
        sums[hyper_class] += total
        gram = gram + squares
    means = sums / np.bincount(classes, sizes)[:, None]
    job.space.save("moments", class_means=means.astype(np.float32), gram=gram)
    job.space.save("start", u=_first_rotation(job, phi(reduced_sample), phi.width))
    return FeaturesSummary(phi.width)


def _learn_smoothed(job: Job, reduced_sample: Matrix) -> None:
    smoother = learn_smoother(job, reduced_sample)
    smoothed = smoother(reduced_sample)
    centre = smoothed.mean(axis=0, dtype=np.float64).astype(np.float32)
    variances, axes = principal_axes(smoothed - centre, job.settings.bits)
    job.space.save(
        "smoothed", **vars(smoother), centre=centre, axes=axes / np.float32(np.sqrt(variances.sum()))
    )


def _expand_group(context: Context, number: int) -> tuple[Vector, Matrix | float]:
    """Save a group's Phi; return its sum, and Phi'Phi where the U step needs it."""
    phi = load_features(context).of_group(context, number, context.space.load(f"groups/{number}")["rows"])
    context.put(f"features/{number}", phi)
    return phi.sum(axis=0, dtype=np.float64), phi.T @ phi if context.settings.follows_paper else 0.0


def _first_rotation(job: Job, sample: Matrix, width: int) -> Matrix:
    bits, init, rng = job.settings.bits, job.settings.init, job.rng("start")
    if init == "random":
        return random_rotation(width, bits, rng)
    u, leading = np.zeros((width, bits), np.float32), sample[:, :bits]
    u[:bits] = (itq_rotation if init == "itq" else best_random_rotation)(leading, bits, rng)
    return u
