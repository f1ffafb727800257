"""The stages that learn a model. Each runs its tasks, adds up their summaries and saves the result."""

from collections.abc import Callable
from typing import TypeAlias

from hch_core.settings import Settings
from hch_core.training.job import Job
from hch_core.training.stages.alternate import alternate
from hch_core.training.stages.cells import cells
from hch_core.training.stages.decision_feature import decision_feature
from hch_core.training.stages.decoders import decoders
from hch_core.training.stages.features import features
from hch_core.training.stages.partition import partition
from hch_core.training.stages.reduce import reduce
from hch_core.training.stages.refine import refine
from hch_core.training.summaries import Summary

Stage: TypeAlias = Callable[[Job], Summary]

_HAMMING_STAGES: dict[str, Stage] = {
    "reduce": reduce,
    "decision feature": decision_feature,
    "partition": partition,
    "features": features,
    "alternate": alternate,
}
_COMPACT_STAGES: dict[str, Stage] = {"reduce": reduce, "cells": cells, "decoders": decoders}
_REFINED_STAGES = _HAMMING_STAGES | {"refine": refine}
STAGES = _REFINED_STAGES | _COMPACT_STAGES


def stages_for(settings: Settings) -> dict[str, Stage]:
    """Those that a training with these settings runs, in order."""
    hamming = _REFINED_STAGES if settings.refine_steps else _HAMMING_STAGES
    return {name: STAGES[name] for name in (_COMPACT_STAGES if settings.compact else hamming)}
