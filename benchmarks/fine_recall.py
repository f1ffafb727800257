"""Recall against bytes a row, without the vectors: every row is ranked, by fine codes or by a peer's."""

import argparse
import json
from pathlib import Path
from typing import Any

from benchmarks.drawing import LOOKS, panels
from benchmarks.embeddings import Task, built
from benchmarks.measuring import heading, line
from benchmarks.sets import HELP

_BITS = (2, 3, 4, 6)  # a column, in all
_EVERY_LIST = 65_000
_SHORTLIST = 2000


def names_for(task: Task, bits: int) -> list[str]:
    """HCH's short code takes half a bit of each column's."""
    columns, lists = task.queries.shape[1], 256
    names = [f"fine:{columns // 2},{bits - 0.5}", f"rabitqlib:{lists},{bits},1", f"rabitq:{lists},{bits}"]
    if bits <= 4 and task.metric != "euclidean":
        names.append(f"turbovec:{bits}")
    if bits >= 4:
        names.append(f"sq:{lists},{bits}")
    return names


def measured(task: Task) -> list[dict[str, Any]]:
    points = []
    for bits in _BITS:
        for name in names_for(task, bits):
            method = built(name, task)
            breadth, depth = (_EVERY_LIST, _SHORTLIST) if method.title == "HCH" else (method.numbers[0], 1)
            recall = task.recall(method.load()(breadth, depth)(task.queries))
            points.append(
                {"title": method.title, "bits": bits, "bytes": method.bytes_per_row(), "recall": recall}
            )
    return points


def print_table(name: str, points: list[dict[str, Any]]) -> None:
    heading(f"{name}: recall (bytes a row), by bits a column", *map(str, _BITS))
    for title in dict.fromkeys(point["title"] for point in points):
        cells = {p["bits"]: f"{p['recall']:.3f} ({p['bytes']:.0f})" for p in points if p["title"] == title}
        line(title, *(cells.get(bits, "") for bits in _BITS))


def main(sources: list[Path], work: Path, last: int, out: Path) -> None:
    with panels(len(sources), "recall", out) as grid:
        for axes, source in zip(grid, sources, strict=True):
            if not (kept := work / source.stem / "points.json").exists():
                points = measured(Task.of(source, kept.parent.resolve(), None, last))
                kept.write_text(json.dumps(points))
            print_table(source.stem, points := json.loads(kept.read_text()))
            for title, (colour, style) in LOOKS.items():
                if own := [(point["bytes"], point["recall"]) for point in points if point["title"] == title]:
                    axes.plot(*zip(*own, strict=True), style, color=colour, label=title, markersize=4)
            axes.set(title=source.stem, xlabel="bytes a row")
            axes.grid(alpha=0.3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, nargs="+", help=HELP)
    parser.add_argument("--work", type=Path, required=True, help="a folder that keeps the indexes")
    parser.add_argument("--last", type=int, default=200_000, metavar="N", help="rows; by default 200,000")
    parser.add_argument("--out", type=Path, required=True, help="the chart")
    main(**vars(parser.parse_args()))
