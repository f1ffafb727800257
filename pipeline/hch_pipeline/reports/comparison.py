"""The report of a comparison."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from hch_pipeline.reports import drawing as ink
from hch_pipeline.reports.measures import MEANINGS, MEASURES, SCORES, TIMES, bench_facts, measured
from hch_pipeline.reports.page import Chart, Report
from hch_pipeline.reports.tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Entry = dict[str, Any]
Methods = dict[str, list[Entry]]  # each method's entries, by rising length

FAILURES = "Failures"
_LOOKS = {
    "semantic": (ink.VERMILION, "o"),
    "neighbors": (ink.BLUE, "s"),
    "paper": (ink.BLACK, "D"),
    "compact": (ink.MAGENTA, "h"),
    "lsh": (ink.GREY, "x"),
    "itq": (ink.GREEN, "^"),
    "knnh": (ink.SKY, "v"),
    "ch": (ink.ORANGE, "<"),
    "mdsh": (ink.PURPLE, ">"),
    "agh": (ink.INDIGO, "p"),
    "fasth": (ink.OLIVE, "+"),
    "alech": (ink.WINE, "*"),
}
_RANKINGS = {"hamming": "Hamming distance", "affinity": "its own affinity", "decoder": "decoded distance"}
_LEGEND_CHARACTERS = 110  # that fit across the figure
_LEGEND_ROW_INCHES = 0.18


def comparison_report(results: dict[str, Any]) -> Report:
    methods: Methods = {}
    for entry, curve in zip(results["cells"], results["curves"], strict=True):
        methods.setdefault(entry["method"], []).append(entry | {"curve": curve})
    scores, seeds = measured(*results["cells"]), results["cells"][0]["seeds"]
    note = "Means over the seeds, with bars of one standard deviation." if seeds > 1 else "One seed."
    draw = partial(
        _draw_by_length if len(results["cells"]) > len(methods) else _draw_by_method, methods, scores
    )
    parts: list[Chart | Table] = [Chart("scores", "Scores", note, draw)] if scores else []
    if "map" in scores:
        note = "Mean precision where a query has found that share of the rows with its label."
        ranked = {name: entries for name, entries in methods.items() if any(e["curve"] for e in entries)}
        draw = partial(_draw_curves, ranked, results["recall_levels"])
        parts.append(Chart("precision_recall", "Precision and recall", note, draw))
    parts += [_measure_table(methods, measure) for measure in (*scores, *TIMES)]
    parts.append(_method_table(methods, results["rows"]))
    failed = [entry for entry in results["cells"] if entry.get("error")]
    if rows := [[entry["title"], str(entry["bits"]), entry["error"]] for entry in failed]:
        parts.append(Table(FAILURES, "The next command tries these again.", ["Method", "Bits", "Why"], rows))
    return Report("Comparison of hashing methods", bench_facts(results) | {"Seeds": str(seeds)}, parts)


def _measure_table(methods: Methods, measure: str) -> Table:
    digits = 3 if measure in SCORES else 2

    def text(entry: Entry) -> str:
        numbers = entry[measure], entry[f"{measure}_std"]
        blank = "failed" if entry.get("error") else "none"
        return " ± ".join(f"{number:.{digits}f}" for number in numbers if number is not None) or blank

    rows = [[entries[0]["title"], *map(text, entries)] for entries in methods.values()]
    columns, note, bold = list(zip(*methods.values(), strict=True)), MEANINGS[measure], set()
    if (seeds := columns[0][0]["seeds"]) > 1:
        note += f" Mean ± standard deviation of {seeds} seeds."
    if measure in SCORES:
        note += " The best without labels is in bold."
        for column, entries in enumerate(columns, 1):
            rivals = ((row, e[measure]) for row, e in enumerate(entries) if not e["supervised"])
            peers = {row: round(value, digits) for row, value in rivals if value is not None}
            bold |= {(row, column) for row, value in peers.items() if value == max(peers.values())}
    header = ["Method", *(f"{entries[0]['bits']} bits" for entries in columns)]
    return Table(MEASURES[measure], note, header, rows, bold)


def _method_table(methods: Methods, stored: int) -> Table:
    rows = [
        [
            entry["title"],
            f"all {stored:,}" if entry["train_rows"] == stored else f"a sample of {entry['train_rows']:,}",
            entry["metric"],
            _RANKINGS[entry["ranked_by"]],
        ]
        for entry in (max(entries, key=lambda each: each["train_rows"]) for entries in methods.values())
        if entry["train_rows"]
    ]
    note = "Every method encodes all stored rows. Only those marked as supervised see labels."
    return Table("Methods", note, ["Method", "Training rows", "Metric", "Ranked by"], rows)


def _draw_by_method(methods: Methods, scores: list[str], figure: "Figure") -> None:
    """With one length, each method has a row."""
    entries, styles = [entry for (entry,) in methods.values()], _styles(methods)
    panels = ink.panels(figure, len(scores), 0.7 + 0.22 * len(entries))
    for axes, score in zip(panels, scores, strict=True):
        for row, (entry, style) in enumerate(zip(entries, styles, strict=True)):
            if entry[score] is not None:
                axes.errorbar(entry[score], row, xerr=entry[f"{score}_std"], **style)
        axes.set_yticks(range(len(entries)), [entry["title"] for entry in entries])
        axes.set(title=SCORES[score], xlabel=f"at {entries[0]['bits']} bits", ylim=(len(entries) - 0.5, -0.5))
        axes.tick_params(labelleft=axes is panels[0])
        axes.locator_params("x", nbins=3)


def _draw_by_length(methods: Methods, scores: list[str], figure: "Figure") -> None:
    bits = [entry["bits"] for entry in next(iter(methods.values()))]

    def plot(axes: "Axes", panel: int, entries: list[Entry], style: dict[str, Any]) -> None:
        means, spreads = (
            np.array([e[scores[panel] + part] for e in entries], float) for part in ("", "_std")
        )
        axes.plot(bits, means, **style)
        axes.errorbar(bits, means, np.nan_to_num(spreads), fmt="none", ecolor=style["color"], elinewidth=0.7)

    for axes, score in zip(_method_panels(figure, methods, len(scores), 3, plot), scores, strict=True):
        if bits[-1] > 8 * bits[0]:
            axes.set_xscale("log")
            axes.minorticks_off()
        axes.set_xticks(bits, map(str, bits))
        axes.set(title=SCORES[score], xlabel="Bits")


def _draw_curves(methods: Methods, recalls: list[float], figure: "Figure") -> None:
    lengths = [entry["bits"] for entry in next(iter(methods.values()))]

    def plot(axes: "Axes", panel: int, entries: list[Entry], style: dict[str, Any]) -> None:
        curve = entries[panel]["curve"] or np.full(len(recalls), np.nan)
        axes.plot(recalls, curve, markevery=(len(axes.lines) % 4, 4), **style)

    for axes, bits in zip(_method_panels(figure, methods, len(lengths), 2.6, plot), lengths, strict=True):
        axes.set(title=f"{bits} bits", xlabel="Recall", ylabel="Precision", xlim=(0, 1.02))
        axes.set_ylim(bottom=0)


def _method_panels(
    figure: "Figure", methods: Methods, number: int, height: float, plot: Callable[..., None]
) -> list["Axes"]:
    """`plot(axes, panel, entries, style)` draws each method on each panel; one legend serves them all."""
    longest = max(len(entries[0]["title"]) for entries in methods.values())
    abreast = max(min(_LEGEND_CHARACTERS // (longest + 8), 4), 1)
    panels = ink.panels(figure, number, height, _LEGEND_ROW_INCHES * -(-len(methods) // abreast))
    for entries, style in zip(methods.values(), _styles(methods), strict=True):
        for panel, axes in enumerate(panels):
            plot(axes, panel, entries, style)
    handles = panels[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=abreast, handlelength=3)
    return panels


def _styles(methods: Methods) -> list[dict[str, Any]]:
    """A method looks the same in every comparison. One with settings takes a look that is free."""
    free = [look for name, look in _LOOKS.items() if name not in methods] or list(_LOOKS.values())
    styles, turns = [], count()
    for name, (entry, *_) in methods.items():
        colour, marker = _LOOKS.get(name) or free[next(turns) % len(free)]
        ours = entry["title"].startswith("HCH")
        styles.append(
            {
                "label": entry["title"],
                "color": colour,
                "marker": marker,
                "markerfacecolor": colour if ours else "white",
                "markeredgewidth": 0.8,
                "linestyle": "--" if entry["supervised"] else "-" if name in _LOOKS else ":",
                "linewidth": 1.6 if ours else 0.9,
                "zorder": 3 + ours,
            }
        )
    return styles
