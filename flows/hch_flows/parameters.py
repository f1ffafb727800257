"""The flow's parameters, made from the options and settings of `hch train` so that they cannot drift."""

import inspect
import math
from dataclasses import Field as DataclassField
from dataclasses import fields
from typing import Annotated, Any, Literal

from pydantic import Field

from hch_core.settings import PARAMETERS, Settings
from hch_pipeline.options import Compute, EvaluationInputs, Guards, SearchData
from hch_storage.sources.read_options import ReadOptions


def _parameter(name: str, kind: Any, about: str, default: Any = None) -> inspect.Parameter:
    annotation = _with(kind | None if default is None else kind, description=about)
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _with(kind: Any, **field: Any) -> Any:
    return Annotated[kind, Field(**field)]


def _setting(name: str) -> inspect.Parameter:
    setting, default = PARAMETERS[name], getattr(Settings, name)
    kind: Any
    if setting.choices:
        kind = Literal[setting.choices]
    elif setting.kind is bool:
        kind = bool
    else:
        high = setting.high if math.isfinite(setting.high) else None
        kind = _with(setting.kind, le=high, **{"gt" if setting.positive else "ge": setting.low})
        if isinstance(default, str):  # a word in place of a number
            kind |= Literal[default]
    return _parameter(name, kind, setting.about, default)


def _option(item: DataclassField[Any]) -> inspect.Parameter:
    kind = str if item.type == "Given | None" else item.type  # a flow is given no arrays
    return _parameter(item.name, kind, f"As `hch train --{item.name.replace('_', '-')}`.", item.default)


_TEXT, _SCORE, _REQUIRED = _with(str, min_length=1), _with(float, ge=0, le=1), inspect.Parameter.empty
_OPTIONS = (SearchData, Guards, Compute, EvaluationInputs, ReadOptions)

SIGNATURE = inspect.Signature(
    [
        _parameter(
            "source",
            _TEXT,
            "A file, folder, glob, URL or ingested store; `digits`; or `place`, which is HCH_PLACE_SOURCE.",
            _REQUIRED,
        ),
        _parameter("out", _TEXT, "The folder or URL that holds the runs, and `latest`.", _REQUIRED),
        _parameter("min_map", _SCORE, "The least mAP of a run that becomes the latest."),
        _parameter("min_recall", _SCORE, "The least neighbour recall of a run that becomes the latest."),
        _parameter("keep", _with(int, ge=1), "How many trainings and syncs stay; by default all."),
        _parameter(
            "retrain",
            Literal["always", "never", "auto"],
            "When the source has changed: train, only sync, or sync and train when that pays.",
            "always",
        ),
        _parameter("overwrite", bool, "Train even if the source and settings are unchanged.", False),
        _parameter("keep_changes", bool, "Carry what was added and removed into the new version.", True),
        _parameter(
            "then_search",
            dict[str, Any],
            'Parameters of the flow hch-search, such as {"out": "near.parquet"}, to run afterwards.',
        ),
        _parameter(
            "then_dedup",
            dict[str, Any],
            'Parameters of the flow hch-dedup, such as {"within": 0.05, "apply": true}, to run afterwards.',
        ),
        *map(_setting, PARAMETERS),
        *(_option(item) for options in _OPTIONS for item in fields(options)),
    ]
)


def without_defaults(parameters: dict[str, Any]) -> dict[str, Any]:
    """Those that the user gave: Prefect fills in the defaults of the others."""
    return {name: value for name, value in parameters.items() if value != SIGNATURE.parameters[name].default}
