"""The method's parameters, its presets, and their bounds. Importing this is quick: it needs no numpy."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from hch_core.errors import InputError

MAX_BITS = 4096
MIN_ROWS = 10
MIN_COMPACT_BITS = 8
TRUE_NEIGHBORS = 10  # of each query, for recall

PRESETS: dict[str, dict[str, Any]] = {
    "semantic": dict(
        metric="cosine",
        hyper_classes=2,
        lam=0.3,
        whiten=0.2,
        smoothing=8.0,
        init="itq",
        refine_steps=1000,
        detail=0.1,
    ),
    "neighbors": dict(metric="euclidean", hyper_classes=2, lam=5.0, whiten=0.12, smoothing=0.0, init="itq"),
    "paper": dict(metric="cosine", hyper_classes=5, lam=1.0, whiten=0.0, smoothing=0.0, init="pca"),
    "compact": dict(metric="euclidean"),
}
_WITH_LABELS = dict(components=192, refine_steps=2000)

# The settings that the first release lacked, each with the value that its runs are taken to have.
ADDED_SETTINGS: dict[str, Any] = {"cells": None, "refine_steps": 0, "detail": None, "use_labels": False}

# `compact` reads these and no others. The presets that rank by Hamming distance read all but `cells`, and of
# those only `semantic` refines its codes.
_COMPACT_SETTINGS = ("bits", "preset", "seed", "train_rows", "metric", "components", "cells")


@dataclass(frozen=True)
class Parameter:
    """What a setting means, which values it takes, and the first stage that reads it."""

    kind: type
    stage: str
    about: str
    low: float = 0
    high: float = math.inf
    positive: bool = False
    choices: tuple[str, ...] = ()

    def checked(self, name: str, value: Any) -> Any:
        if self.choices:
            if value not in self.choices:
                raise InputError(f"{name} is {value!r}. Choose one of: {', '.join(self.choices)}.")
            return value
        if self.kind is bool:
            if str(value).lower() not in ("true", "false"):
                raise InputError(f"{name} is {value!r}. Give true or false.")
            return str(value).lower() == "true"
        if isinstance(value, str):  # as typed on a command line
            with suppress(ValueError):
                value = self.kind(value)
        numeric = isinstance(value, Integral if self.kind is int else Real) and math.isfinite(value)
        if not (numeric and self.low <= value <= self.high) or (self.positive and value == 0):
            noun = "a whole number" if self.kind is int else "a number"
            low = "above 0" if self.positive else f"from {self.low:,}"
            high = f" to {self.high:,}" if math.isfinite(self.high) else ""
            raise InputError(f"{name} is {value!r}. Give {noun} {low}{high}.")
        return self.kind(value)


def _setting(default: Any, *description: Any, **bounds: Any) -> Any:
    return field(default=default, metadata={"parameter": Parameter(*description, **bounds)})


@dataclass(frozen=True)
class Settings:
    """Every parameter of a training. `Settings.of` fills in the preset's values and checks them."""

    bits: int = _setting(64, int, "reduce", "Code length.", 1, MAX_BITS)
    preset: str = _setting("semantic", str, "reduce", "What the codes are for.", choices=tuple(PRESETS))
    seed: int = _setting(0, int, "reduce", "The same seed gives the same codes.")
    train_rows: int | None = _setting(
        None, int, "reduce", "Train on this many rows; all are encoded.", MIN_ROWS
    )
    metric: str = _setting(
        None, str, "reduce", "Distance between rows.", choices=("cosine", "euclidean", "dot")
    )
    components: int = _setting(
        None,
        int,
        "reduce",
        "Principal components; 96, with labels 192, and 2 bits + 32 under compact.",
        1,
        4096,
    )
    whiten: float = _setting(
        None, float, "reduce", "Divide components by this power of their variance.", 0, 0.5
    )
    landmarks: int = _setting(128, int, "decision feature", "Nystrom landmarks.", 1, 512)
    varsigma: float = _setting(1e-3, float, "decision feature", "Weight of the l2,1 penalty.", positive=True)
    sigma: float = _setting(
        1.0, float, "decision feature", "Loss that gives a feature no weight.", positive=True
    )
    hyper_classes: int = _setting(None, int, "partition", "Number of hyper-classes, c.", 1, 256)
    block_rows: int = _setting(4096, int, "partition", "Most rows in a block.", 32, 32_768)
    candidates: int = _setting(20, int, "partition", "Candidate neighbours of a row, N(i).", 2, 255)
    graph_neighbors: int = _setting(10, int, "features", "Positive weights per row when alpha is auto.", 1)
    alpha: float | str = _setting("auto", float, "features", "Evenness of S, or auto.", positive=True)
    smoothing: float = _setting(None, float, "features", "Graph smoothing t; 0 keeps the features linear.")
    anchors: int = _setting(2048, int, "features", "Most anchors for smoothing.", 2, 8192)
    init: str = _setting(None, str, "features", "Where U starts.", choices=("itq", "pca", "random"))
    lam: float = _setting(None, float, "alternate", "Lambda, the pull of H to Phi U.", positive=True)
    beta: float = _setting(None, float, "alternate", "Repulsion of hyper-classes; 0.1 lambda / (c - 1).")
    iterations: int = _setting(5, int, "alternate", "Most rounds of the alternation.")
    sweeps: int = _setting(4, int, "alternate", "Jacobi sweeps in the H step.", 1)
    refine_steps: int = _setting(None, int, "features", "Most steps of contrastive training; 0 skips it.")
    detail: float | None = _setting(
        None, float, "refine", "From same kind (0) towards same item (1 and more).", 0, 100
    )
    cells: int | None = _setting(
        None, int, "cells", "Most cells of compact; by default as measured.", 1, 4096
    )
    use_labels: bool = _setting(False, bool, "reduce", "Let semantic learn from the rows' labels.")

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """Settings from the values given; None stands for the default."""
        if unknown := sorted(set(given) - set(PARAMETERS)):
            raise InputError(
                f"There is no setting {unknown[0]!r}. The settings are: {', '.join(PARAMETERS)}."
            )
        values = {
            name: PARAMETERS[name].checked(name, value)
            for name, value in given.items()
            if value is not None and not (name == "alpha" and value == "auto")
        }
        preset = values.get("preset", cls.preset)
        unread = _unread_settings(preset)
        for name, value in given.items():
            if name in unread and value not in (None, ADDED_SETTINGS.get(name)):
                _refuse_unread(name, preset)
        values = PRESETS[preset] | (_WITH_LABELS if values.get("use_labels") else {}) | values
        if preset == "compact":
            return cls._compact(values | dict.fromkeys(unread - {"use_labels"}))
        if values["metric"] == "dot":
            raise InputError(
                f"metric is dot, and the codes of the preset {preset} cannot rank by inner product. "
                "Choose --preset compact, or another metric."
            )
        values.setdefault("components", 96)
        values.setdefault("beta", 0.1 * values["lam"] / max(values["hyper_classes"] - 1, 1))
        if not values.get("refine_steps"):
            values |= {"refine_steps": 0, "detail": None}
        settings = cls(**values)
        settings._check_together()
        return settings

    @classmethod
    def _compact(cls, values: dict[str, Any]) -> "Settings":
        if (bits := values.get("bits", cls.bits)) < MIN_COMPACT_BITS:
            raise InputError(
                f"bits is {bits}, and compact needs {MIN_COMPACT_BITS} or more. "
                "Raise it, or choose another preset."
            )
        return cls(**{"components": min(2 * bits + 32, 2048)} | values)

    def _check_together(self) -> None:
        if self.beta * (self.hyper_classes - 1) >= self.lam:
            raise BetaBoundError(
                f"beta is {self.beta:g}, and the objective has a minimum only below lambda / (c - 1) = "
                f"{self.lam / (self.hyper_classes - 1):g}. Lower beta, or raise lambda."
            )
        if self.use_labels and not self.refine_steps:
            raise InputError("use_labels needs refinement, and refine_steps is 0. Leave out one of the two.")
        if self.graph_neighbors >= self.candidates:
            raise InputError(
                f"graph_neighbors is {self.graph_neighbors}, and must be below candidates, "
                f"{self.candidates}. Lower the one, or raise the other."
            )

    @property
    def compact(self) -> bool:
        """Whether codes are decoded and searched with float queries, rather than by Hamming distance."""
        return self.preset == "compact"

    @property
    def follows_paper(self) -> bool:
        """Whether Phi, S and U follow the paper, or its variant that fits the signs of H."""
        return self.preset == "paper"


def _unread_settings(preset: str) -> set[str]:
    if preset == "compact":
        return set(PARAMETERS) - set(_COMPACT_SETTINGS)
    return {"cells"} if preset == "semantic" else {"cells", "refine_steps", "detail", "use_labels"}


def _refuse_unread(name: str, preset: str) -> None:
    flag = "--lambda" if name == "lam" else f"--{name.replace('_', '-')}"
    raise InputError(
        f"{name} ({flag}) means nothing to the preset {preset}. Leave it out, or choose another preset."
    )


class BetaBoundError(InputError):
    """Beta is so large that the objective has no lower bound."""


PARAMETERS: dict[str, Parameter] = {item.name: item.metadata["parameter"] for item in fields(Settings)}
