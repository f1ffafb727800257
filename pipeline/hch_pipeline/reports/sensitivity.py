"""The report of a sweep."""

from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from hch_core.arrays import Matrix
from hch_pipeline.reports.drawing import VERMILION, panels
from hch_pipeline.reports.measures import MEANINGS, SCORES, bench_facts, measured
from hch_pipeline.reports.page import Chart, Report
from hch_pipeline.reports.tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELLED_COLUMNS = 24  # across the figure, for a cell to have room for its number


def sweep_report(results: dict[str, Any]) -> Report:
    best, cells = results["best"], results["cells"]
    scores, skipped = measured(best["held_out"]), sum(cell["past_bound"] for cell in cells)
    facts = bench_facts(results) | {
        "Cells": f"{len(cells) - skipped:,} run; {skipped:,} past beta's bound",
        "Best": ", ".join(f"{_shown(name)}={_shown(value)}" for name, value in best["settings"].items()),
        "To train it": best["command"],
    }
    note = (
        "On the held-out rows; settings that a map does not show are at their best values. "
        "The best cell is framed, and a crossed one is past beta's bound."
    )
    charts = [
        Chart(
            f"sensitivity_{score}", SCORES[score], f"{MEANINGS[score]} {note}", partial(_draw, results, score)
        )
        for score in scores
    ]
    parts: list[Chart | Table] = [_best_table(results, scores), *charts, _cell_table(results, scores)]
    return Report("Sweep of HCH's settings", facts, parts)


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else "lambda" if value == "lam" else str(value)


def _numbers(scores: dict[str, Any], names: list[str]) -> list[str]:
    return ["none" if scores[name] is None else f"{scores[name]:.4f}" for name in names]


def _best_table(results: dict[str, Any], scores: list[str]) -> Table:
    best = results["best"]
    note = (
        f"Chosen by {SCORES[best['chosen_by']]} on {results['held_out_rows']:,} held-out training rows. "
        "It alone was then trained on all rows, and scored on the test queries."
    )
    rows = [
        ["Held-out rows", *_numbers(best["held_out"], scores)],
        ["Test queries", *_numbers(best["test"], scores)],
    ]
    return Table("The best cell", note, ["Scored on", *map(SCORES.__getitem__, scores)], rows)


def _cell_table(results: dict[str, Any], scores: list[str]) -> Table:
    axes, measure = list(results["axes"]), results["best"]["chosen_by"]
    run = sorted((cell for cell in results["cells"] if not cell["past_bound"]), key=lambda c: -c[measure])
    rows = [[*(_shown(cell[name]) for name in axes), *_numbers(cell, scores)] for cell in run]
    header = [*map(_shown, axes), *map(SCORES.__getitem__, scores)]
    return Table("Every cell that was run", "On the held-out rows, best first.", header, rows)


def score_cube(results: dict[str, Any], score: str) -> Matrix:
    """The scores with one dimension for each of the grid's axes; NaN past beta's bound."""
    shape = [len(values) for values in results["axes"].values()]
    return np.array([cell[score] for cell in results["cells"]], float).reshape(shape)


def _draw(results: dict[str, Any], score: str, figure: "Figure") -> None:
    """One map for each pair of settings, through the best cell."""
    grid, cube = results["axes"], score_cube(results, score)
    names = list(grid)
    best = [values.index(results["best"]["settings"][name]) for name, values in grid.items()]
    varied = [axis for axis, size in enumerate(cube.shape) if size > 1] or [0]
    pairs = list(combinations(varied, min(len(varied), 2)))
    maps = [
        np.atleast_2d(cube[tuple(slice(None) if axis in pair else at for axis, at in enumerate(best))])
        for pair in pairs
    ]
    limits = min(map(np.nanmin, maps)), max(map(np.nanmax, maps))
    all_axes = panels(figure, len(pairs), 2.6 if len(varied) > 1 else 1.4)
    for axes, pair, values in zip(all_axes, pairs, maps, strict=True):
        image = axes.imshow(
            values, cmap="cividis", vmin=limits[0], vmax=limits[1], origin="lower", aspect="auto"
        )
        axes.set(yticks=[])
        for side, axis in zip((axes.xaxis, axes.yaxis), reversed(pair), strict=False):
            side.set_ticks(range(cube.shape[axis]), list(map(_shown, grid[names[axis]])), fontsize=6.5)
            side.set_label_text(_shown(names[axis]))
        axes.tick_params("x", rotation=45 * (len(pairs) > 1))
        _annotate(axes, values, sum(limits) / 2, min(len(pairs), 3) * values.shape[1])
        row, column = [0, *(best[axis] for axis in pair)][-2:]
        axes.bar(column, 1, 1, row - 0.5, fill=False, edgecolor=VERMILION, linewidth=1.8, clip_on=False)
        axes.set(xlim=(-0.5, values.shape[1] - 0.5), ylim=(-0.5, len(values) - 0.5))
    figure.colorbar(image, ax=all_axes, label=SCORES[score], pad=0.015)


def _annotate(axes: "Axes", values: Matrix, middle: float, columns_across: int) -> None:
    axes.grid(False)
    axes.spines[:].set_visible(False)
    size = min(110 / columns_across, 8)
    for (row, column), value in np.ndenumerate(values):
        if np.isnan(value):
            axes.plot(column, row, "x", color="#aaaaaa")
        elif columns_across <= _MOST_LABELLED_COLUMNS:
            text, colour = f"{value:.3f}".removeprefix("0"), "white" if value < middle else "black"
            axes.text(column, row, text, ha="center", va="center", size=size, color=colour)
