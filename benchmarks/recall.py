"""The fixed lists and shortlist that training finds a recall to take, and what they find for new queries."""

import argparse
from pathlib import Path
from typing import Any

from benchmarks.measuring import heading, line
from benchmarks.sets import HELP, K, SearchSet
from hch_pipeline import train
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location

_RECALLS = (0.8, 0.9, 0.95)


def report(data: SearchSet, folder: Path, preset: str, size: int) -> None:
    run = train(data.rows, folder, preset=preset, bits=8 * size, metric=data.metric)
    reader, truth = open_reader(Location.of(folder)), data.true_neighbors()

    assert reader.curve

    def recall(**options: Any) -> str:
        return f"{data.recall(run.search(data.queries, K, **options).ids, truth):.3f}"

    cells = [recall(), recall(nprobe=reader.index.summary.lists) if reader.index else ""]
    for wanted in _RECALLS:
        if wanted > reader.curve.best(True):
            cells.append("out of reach")
            continue
        nprobe, shortlist = reader.curve.cheapest(wanted, True, K, reader.rows)
        found = recall(nprobe=nprobe or None, shortlist=shortlist, rescore="exact")
        cells.append(f"{found} ({f'{nprobe}, ' if nprobe else ''}{shortlist:,})")
    line(folder.name, *cells)


def main(source: Path, work: Path, sizes: list[int], preset: str, metric: str | None) -> None:
    data = SearchSet.load(source, metric)
    heading(
        "run", "codes alone", "the same, all lists", *(f"{each} (nprobe, shortlist)" for each in _RECALLS)
    )
    for size in sizes:
        report(data, work / f"{source.stem}-{preset}-{size}", preset, size)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help=HELP)
    parser.add_argument("work", type=Path, help="a folder that keeps the runs")
    parser.add_argument("sizes", type=int, nargs="+", metavar="BYTES", help="of a code")
    parser.add_argument("--preset", default="compact")
    parser.add_argument("--metric", choices=("cosine", "euclidean", "dot"), help="by default the set's")
    main(**vars(parser.parse_args()))
