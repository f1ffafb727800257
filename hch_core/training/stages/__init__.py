"""The stages that learn a model. Each runs its tasks, adds up their summaries and saves the result."""

from collections.abc import Callable

from hch_core.training.job import Job, Summary
from hch_core.training.stages.alternate import alternate
from hch_core.training.stages.decision_feature import decision_feature
from hch_core.training.stages.features import features
from hch_core.training.stages.partition import partition
from hch_core.training.stages.reduce import reduce

STAGES: dict[str, Callable[[Job], Summary]] = {
    "reduce": reduce,
    "decision feature": decision_feature,
    "partition": partition,
    "features": features,
    "alternate": alternate,
}
