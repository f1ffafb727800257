"""A comparison: every method at every length, over several seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from hch_core.errors import InputError
from hch_core.settings import MIN_COMPACT_BITS, MIN_ROWS, PARAMETERS, Settings
from hch_pipeline.experiments.cells import Cell
from hch_pipeline.experiments.methods import METHODS, Method, Trial
from hch_pipeline.experiments.scores import RECALL_LEVELS
from hch_pipeline.experiments.session import Runner, directly, open_session, source_request
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress, log
from hch_pipeline.reports.measures import MEASURES
from hch_pipeline.reports.publishing import TABLES

BITS = (8, 16, 24, 32, 48, 64)
SEEDS = 3


@dataclass(frozen=True)
class Comparison:
    request: Request
    named: list[Method]  # none stands for all that the source allows
    bits: list[int]
    seeds: int
    metric: str | None
    max_queries: int | None
    top_k: int | None

    @classmethod
    def of(
        cls,
        source: str,
        out: str,
        overwrite: bool = False,
        methods: str | None = None,
        bits: str | None = None,
        seeds: int | None = None,
        metric: str | None = None,
        max_queries: int | None = None,
        top_k: int | None = None,
        **options: Any,
    ) -> "Comparison":
        """From flat options, as the command line has them; None is an option's default."""
        request = source_request(source, out, overwrite, options)
        Settings.of(metric=metric, preset="compact")  # the preset that takes every metric
        lengths = sorted({PARAMETERS["bits"].checked("--bits", each) for each in _listed(bits) or BITS})
        named = [Method.of(name) for name in _listed(methods)]
        comparison = cls(request, named, lengths, seeds or SEEDS, metric, max_queries, top_k)
        comparison.trials(named, metric)  # checks the settings that the names carry
        return comparison

    @property
    def methods(self) -> list[Method]:
        fitting = (name for name in METHODS if name != "compact" or self.bits[0] >= MIN_COMPACT_BITS)
        return self.named or list(map(Method.of, fitting))

    def trials(self, methods: Sequence[Method], metric: str | None) -> list[list[Trial]]:
        """For each method and length, its seeds."""
        return [
            [method.trial(bits, seed, metric) for seed in range(self.seeds)]
            for method, bits in product(methods, self.bits)
        ]

    def run(self, progress: Progress, runner: Runner = directly) -> dict[str, Any]:
        """The results; `["cells"]` has one entry for each method and length."""
        checked = CheckedRequest(self.request)
        checked.check_kept(TABLES)
        source, methods = checked.inputs.source, self.methods
        metric = self.metric or source.metric
        if not source.rows.labels:
            methods = self._unsupervised(methods, f"{source.rows.name}: has no labels", "Give --labels")
        with open_session("comparison", checked, progress, runner) as session:
            bench = replace(session.bench(metric, self.max_queries), top_k=self.top_k)
            if len(bench.unasked_rows()) < MIN_ROWS:
                cause = f"{source.rows.name}: its rows are all needed as queries"
                methods = self._unsupervised(methods, cause, "Give --holdout")
            grid = self.trials(methods, metric)
            cells = session.cells("cells", bench, [trial for seeds in grid for trial in seeds])
            by_method = [
                (method, [cells[trial] for trial in seeds])
                for (method, _), seeds in zip(product(methods, self.bits), grid, strict=True)
            ]
            results = {
                "cells": [_over_seeds(method, seeds, self.top_k) for method, seeds in by_method],
                "top_k": self.top_k,
                "recall_levels": RECALL_LEVELS,
                "curves": [_mean_curve(seeds) for _, seeds in by_method],
            }
            return session.publish(bench, results)

    def _unsupervised(self, methods: list[Method], cause: str, remedy: str) -> list[Method]:
        if names := " and ".join(method.name for method in methods if method.supervised):
            if self.named:
                raise InputError(
                    f"{cause}, so {names} cannot learn from labels. {remedy}, or leave that out."
                )
            log.info(f"{cause}, so the supervised {names} are left out")
        return [method for method in methods if not method.supervised]


def _listed(typed: str | None) -> list[str]:
    return [] if typed is None else list(dict.fromkeys(item.strip() for item in typed.split(",")))


def _over_seeds(method: Method, cells: list[Cell], top_k: int | None) -> dict[str, Any]:
    """Each measure's mean, and its sample standard deviation where there are seeds enough."""
    first = next((cell for cell in cells if "error" in cell), cells[0])
    if error := first.get("error"):
        log.warning(f"{method.name} failed at {first['settings']['bits']} bits: {error}")
    entry = {"method": method.name, "bits": first["settings"]["bits"]}
    for measure in (measure for measure in MEASURES if top_k or measure != "map_at_k"):
        values, known = [cell.get(measure, 0) for cell in cells], first.get(measure) is not None
        entry[measure] = float(np.mean(values)) if known else None
        entry[f"{measure}_std"] = float(np.std(values, ddof=1)) if known and len(cells) > 1 else None
    return entry | {
        "seeds": len(cells),
        "title": method.title,
        "supervised": method.supervised,
        "metric": first["settings"]["metric"],
        "ranked_by": first["ranked_by"],
        "train_rows": first["train_rows"],
        "error": error,
    }


def _mean_curve(cells: list[Cell]) -> list[float] | None:
    curves = [cell.get("precision_by_recall", []) for cell in cells]
    return np.mean(curves, axis=0).tolist() if all(curves) else None
