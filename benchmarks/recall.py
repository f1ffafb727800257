"""What `recall=` delivers on queries that the run has never seen, and what it takes."""

import argparse
from pathlib import Path

from benchmarks.measuring import heading, line
from benchmarks.sets import HELP, K, SearchSet
from hch_core import InputError
from hch_pipeline import train
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location
from hch_storage.search.options import SearchOptions
from hch_storage.search.plan import Plan

_RECALLS = (0.8, 0.9, 0.95)


def report(data: SearchSet, folder: Path, preset: str, size: int) -> None:
    run = train(data.rows, folder, preset=preset, bits=8 * size, metric=data.metric)
    reader, truth = open_reader(Location.of(folder)), data.true_neighbors()

    def recall(**options: float) -> str:
        return f"{data.recall(run.search(data.queries, K, **options).ids, truth):.3f}"

    cells = [recall(), recall(nprobe=reader.index.summary.lists) if reader.index else ""]
    for wanted in _RECALLS:
        try:
            plan = Plan.of(SearchOptions(K, recall=wanted), reader)
            lists = f"{plan.usual_probe}, " if plan.usual_probe else ""
            cells.append(f"{recall(recall=wanted)} ({lists}{plan.shortlist:,})")
        except InputError:
            cells.append("refused")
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
