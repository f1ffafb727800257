"""The grid of a sweep, as the user writes it: `alpha=1e-3..1e3`, `beta=0,0.01,0.1`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from hch_core.errors import InputError
from hch_core.settings import PARAMETERS, BetaBoundError, Settings
from hch_core.training.stages import STAGES
from hch_pipeline.experiments.methods import setting_name

_PAPER_GRID = dict.fromkeys(("alpha", "beta", "lam"), "1e-3..1e3")
_COMPACT_GRID = {"cells": "4,16,64,256"}
_MOST_CELLS = 100_000


@dataclass(frozen=True)
class Grid:
    axes: dict[str, list[Any]]
    fixed: dict[str, Any]

    @classmethod
    def of(cls, typed: Sequence[str], fixed: dict[str, Any]) -> "Grid":
        """With nothing `typed`, the paper's grid or compact's, less the settings that are `fixed`."""
        axes: dict[str, list[Any]] = {}
        usual = _COMPACT_GRID if fixed.get("preset") == "compact" else _PAPER_GRID
        for axis in typed or [f"{name}={values}" for name, values in usual.items() if name not in fixed]:
            name, values = _axis(axis)
            if name in axes or name in fixed:
                raise InputError(f"--grid {axis}: {name} is given twice. Give all its values in one --grid.")
            axes[name] = values
        if not axes:
            raise InputError("The settings of the usual grid are all fixed. Name what to sweep with --grid.")
        if (count := math.prod(map(len, axes.values()))) > _MOST_CELLS:
            raise InputError(f"--grid: has {count:,} cells. Give at most {_MOST_CELLS:,}.")
        grid = cls(axes, fixed)
        if not any(settings for _, settings in grid.cells(None)):
            raise InputError(
                "--grid: every cell is past beta's bound, lambda / (c - 1). Lower beta, or raise lambda."
            )
        return grid

    def cells(self, metric: str | None) -> list[tuple[dict[str, Any], Settings | None]]:
        """Each point, and its settings; None past beta's bound. `metric` is the source's, if it names one."""
        points = [dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values())]
        return [(point, _bounded({"metric": metric} | self.fixed | point)) for point in points]


def in_reusing_order(trials: Sequence[Settings]) -> list[Settings]:
    """Settings of later stages change fastest, so that neighbours share the most stages."""
    names = sorted(PARAMETERS, key=lambda name: list(STAGES).index(PARAMETERS[name].stage))
    return sorted(trials, key=lambda settings: [str(getattr(settings, name)) for name in names])


def _bounded(given: dict[str, Any]) -> Settings | None:
    try:
        return Settings.of(**given)
    except BetaBoundError:
        return None


def _axis(axis: str) -> tuple[str, list[Any]]:
    typed, _, listed = axis.partition("=")
    if (name := setting_name(typed)) not in PARAMETERS or not listed:
        raise InputError(
            f"--grid {axis}: write it as alpha=1e-3..1e3 or beta=0,0.1, with one of: {', '.join(PARAMETERS)}."
        )
    words = [word for item in listed.split(",") for word in _expanded(axis, item.strip())]
    values = [
        word if (name, word) == ("alpha", "auto") else PARAMETERS[name].checked(f"--grid {name}", word)
        for word in words
    ]
    return name, list(dict.fromkeys(values))


def _expanded(axis: str, item: str) -> list[str]:
    """`low..high` is low, 10 low, 100 low and so on, up to high."""
    if ".." not in item:
        return [item]
    try:
        low, high = map(float, item.split(".."))
    except ValueError:
        low = high = 0
    if not 1e-100 < low <= high < 1e100:
        raise InputError(
            f"--grid {axis}: {item} is no range. Give two rising numbers above 0, as in 0.1..10."
        )
    return [f"{low * 10**step:.12g}" for step in range(int(math.log10(high / low) + 1e-9) + 1)]
