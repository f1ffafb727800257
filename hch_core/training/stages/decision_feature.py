"""Decision feature: the component that the others predict best."""

import numpy as np

from hch_core.arrays import Array, Matrix, spans
from hch_core.method.decision import feature_losses, feature_weights, regression_sums
from hch_core.training.job import Context, Job
from hch_core.training.stages.reduce import Reduction
from hch_core.training.summaries import DecisionSummary, ReduceSummary

_SAMPLE_ROWS = 3000
_COLUMNS_PER_TASK = 48
_MOST_COLUMNS = 256  # searched: the leading ones, which bounds the gathered Gram matrices


def decision_feature(job: Job) -> DecisionSummary:
    searched = min(job.summaries[ReduceSummary].components, _MOST_COLUMNS)
    grams, crosses = zip(*job.map(_regression_sums, spans(searched, _COLUMNS_PER_TASK)), strict=True)
    settings = job.settings
    losses = feature_losses(np.concatenate(grams), np.concatenate(crosses), settings.varsigma, settings.sigma)
    return DecisionSummary(int(losses.argmin()), feature_weights(losses, settings.sigma).tolist())


def _regression_sums(context: Context, columns: slice) -> tuple[Array, Matrix]:
    rows = Reduction.load(context).r(context.space.load("reduced_sample")["rows"][:_SAMPLE_ROWS])
    count = max(min(context.settings.landmarks, len(rows) // 8), 1)
    return regression_sums(rows[count:], rows[:count], range(columns.start, columns.stop))
