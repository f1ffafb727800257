"""The look that the manual's charts share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

LOOKS = {
    "HCH": ("#0072b2", "o-"),
    "SymphonyQG": ("#000000", ">--"),
    "ScaNN": ("#d55e00", "^--"),
    "rabitqlib": ("#009e73", "v--"),
    "LoRANN": ("#cc79a7", "s--"),
    "faiss HNSW": ("#e69f00", "D--"),
    "faiss RaBitQ": ("#555555", "x--"),
    "turbovec": ("#882255", "P--"),
    "faiss SQ": ("#56b4e9", "*--"),
}


@contextmanager
def panels(
    count: int, measure: str, out: Path, one_scale: bool = False, rows: int = 1
) -> Iterator[list[Axes]]:
    """Rows of panels, saved when the block ends. `measure` is on the y axis; the first gives the legend."""
    figure = Figure(figsize=(3.2 * count, 3.2 * rows), layout="constrained")
    figure.subplots(rows, count, sharey=one_scale)
    yield figure.axes
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in figure.axes[::count]:
        axes.set_ylabel(measure)
    lines, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside lower center", ncols=min(len(names), 2 * count), frameon=False)
    figure.savefig(out, dpi=110)
