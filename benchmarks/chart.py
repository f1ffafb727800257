"""The README's chart, from the folders that `hch compare` wrote: one panel for each."""

import argparse
import csv
from pathlib import Path

from benchmarks.drawing import panels

_LINES = {
    "semantic": ("HCH semantic", "#0072b2", "o-"),
    "paper": ("HCH paper", "#56b4e9", "s-"),
    "agh": ("AGH", "#d55e00", "^--"),
    "knnh": ("KNNH", "#009e73", "v--"),
    "itq": ("ITQ", "#555555", "D--"),
}


def main(folders: list[Path], out: Path) -> None:
    with panels(len(folders), "mAP", out) as row:
        for folder, axes in zip(folders, row, strict=True):
            with (folder / "results.csv").open(encoding="utf-8-sig") as file:
                rows = list(csv.DictReader(file))
            for method, (title, colour, style) in _LINES.items():
                points = [(int(row["bits"]), float(row["map"])) for row in rows if row["method"] == method]
                axes.plot(*zip(*points, strict=True), style, color=colour, label=title, markersize=4)
            axes.set(title=folder.name, xlabel="bits", xticks=sorted({int(row["bits"]) for row in rows}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, required=True)
    main(**vars(parser.parse_args()))
