"""A sweep: a grid of HCH's settings, judged on held-out training rows."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hch_core.errors import InputError
from hch_core.numerics.threads import thread_count
from hch_core.settings import MIN_ROWS
from hch_pipeline.experiments.bench import Bench
from hch_pipeline.experiments.cells import Cell
from hch_pipeline.experiments.grid import Grid, in_reusing_order
from hch_pipeline.experiments.session import open_session, source_request
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress
from hch_pipeline.reports.measures import SCORES
from hch_pipeline.reports.publishing import TABLES
from hch_storage.objects.location import redact

_MOST_HELD_OUT = 1000
_HELD_OUT_SHARE = 0.2
_LONGEST_CHAIN = 32
_CHAINS_PER_WORKER = 2


@dataclass(frozen=True)
class Sweep:
    request: Request
    grid: Grid
    max_queries: int | None

    @classmethod
    def of(
        cls,
        source: str,
        out: str,
        overwrite: bool = False,
        grid: Sequence[str] | None = None,
        max_queries: int | None = None,
        **options: Any,
    ) -> "Sweep":
        """From flat options; the method's settings among them hold for every cell."""
        request = source_request(source, out, overwrite, options)
        fixed = {name: value for name, value in options.items() if value is not None and value is not False}
        return cls(request, Grid.of(grid or [], fixed), max_queries)

    def run(self, progress: Progress) -> dict[str, Any]:
        """The results: `["cells"]` as scored on the held-out rows, and the `["best"]` on the queries."""
        checked = CheckedRequest(self.request)
        checked.check_kept(TABLES)
        source = checked.inputs.source
        points = self.grid.cells(source.metric)
        trials = in_reusing_order([settings for _, settings in points if settings])
        chains = _CHAINS_PER_WORKER * thread_count(self.request.compute.workers)
        with open_session("sweep", checked, progress) as session:
            test = session.bench(self.grid.fixed.get("metric", source.metric), self.max_queries)
            validation = _validation(test, source.rows.name)
            cells = session.cells("cells", validation, trials, min(-(-len(trials) // chains), _LONGEST_CHAIN))
            measure = "recall" if any(cell["map"] is None for cell in cells.values()) else "map"
            point, winner = max(
                ((point, settings) for point, settings in points if settings),
                key=lambda candidate: cells[candidate[1]][measure],
            )
            best = {
                "settings": point,
                "chosen_by": measure,
                "held_out": _scores(cells[winner]),
                "test": _scores(session.cells("winner", test, [winner])[winner]),
                "command": self._train_command(point),
            }
            entries = [
                point | {"past_bound": not settings} | _scores(cells[settings] if settings else {})
                for point, settings in points
            ]
            results = {"axes": self.grid.axes, "held_out_rows": len(validation.held_out)}
            return session.publish(test, results | {"cells": entries, "best": best})

    def _train_command(self, point: dict[str, Any]) -> str:
        options = asdict(self.request.reading) | asdict(self.request.evaluation) | self.grid.fixed | point
        words = ["hch", "train", str(self.request.source), "--out", "runs/best"]
        for name, value in options.items():
            if value is not None and value is not False:
                flag = "--lambda" if name == "lam" else f"--{name.replace('_', '-')}"
                words += [flag] if value is True else [flag, str(value)]
        return shlex.join(map(redact, words))


def _validation(test: Bench, name: str) -> Bench:
    """The same rows, less some that become the queries. None of those is a query of `test`."""
    spare = test.unasked_rows()
    count = min(int(_HELD_OUT_SHARE * test.shape[0]), _MOST_HELD_OUT, len(spare), test.shape[0] - MIN_ROWS)
    if count < MIN_ROWS:
        raise InputError(
            f"{name}: too few rows are left beside the queries to choose settings on. "
            "Give more rows, or fewer queries with --holdout."
        )
    return test.holding_out(np.random.default_rng(0).choice(spare, count, replace=False))


def _scores(cell: Cell) -> dict[str, float | None]:
    return {name: cell.get(name) for name in SCORES if name != "map_at_k"}
