"""The look of every figure: as wide as a page of a paper, in colours that the colour-blind can tell apart."""

import io
from typing import TYPE_CHECKING, Any

from hch_pipeline.reports.page import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From the palettes of Okabe and Ito, and of Paul Tol.
BLUE, VERMILION, GREEN, ORANGE, PURPLE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7"
SKY, GREY, INDIGO, OLIVE, WINE, BLACK = "#56B4E9", "#888888", "#332288", "#999933", "#882255", "#000000"
MAGENTA = "#EE3377"

_WIDTH_INCHES = 7.2
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "figure.constrained_layout.hspace": 0.06,
    "figure.constrained_layout.wspace": 0.04,
    "grid.color": "#e8e8e8",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "lines.markersize": 4,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "savefig.dpi": 200,
    "svg.hashsalt": "hch",
    "text.parse_math": False,
}


def drawn(chart: Chart) -> dict[str, bytes]:
    """The chart's file in each format, by suffix. The user's own matplotlib settings play no part."""
    from matplotlib import style
    from matplotlib.figure import Figure

    files = {}
    with style.context(["default", _STYLE]):
        figure = Figure(layout="constrained")
        chart.draw(figure)
        for suffix, metadata in _UNDATED.items():
            figure.savefig(file := io.BytesIO(), format=suffix, metadata=metadata)
            figure.set_layout_engine("none")  # laid out once, for all formats
            files[suffix] = file.getvalue()
    return files


def panels(figure: "Figure", count: int, height: float, below: float = 0) -> list["Axes"]:
    """So many axes, at most three abreast, each `height` inches high; `below` is room for a legend."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure.set_size_inches(_WIDTH_INCHES, rows * height + below)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
