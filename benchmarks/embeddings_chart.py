"""The README's chart, from the work folders of `benchmarks.embeddings`: two panels for each."""

import argparse
import json
from itertools import product
from pathlib import Path

from benchmarks.drawing import LOOKS, panels
from benchmarks.embeddings import WAYS, frontier


def main(folders: list[Path], out: Path) -> None:
    """A library's line takes the best of all its indexes."""
    with panels(len(folders), "queries a second, one thread", out, rows=len(WAYS)) as grid:
        for axes, (way, folder) in zip(grid, product(WAYS, folders), strict=True):
            results = json.loads((folder / "results.json").read_text()).values()
            for title, (colour, style) in LOOKS.items():
                if points := [
                    point for each in results if each["title"] == title for point in each["points"]
                ]:
                    axes.plot(*frontier(points, way), style, color=colour, label=title, markersize=3)
            axes.set(title=f"{folder.name}, {way}", xlabel="recall", yscale="log", xlim=(0.8, 1))
            axes.grid(alpha=0.3, which="both")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, required=True)
    main(**vars(parser.parse_args()))
