"""Training, encoding and scoring at the Place set's size, beside faiss, on the synthetic stand-in."""

import argparse
import subprocess
from pathlib import Path

import faiss
import numpy as np

from benchmarks import standin
from benchmarks.floor import print_stages
from benchmarks.measuring import MIB, VERSUS, hch, heading, line, timed, train, versus
from hch_core.arrays import Codes, Matrix
from hch_core.baselines import BASELINES
from hch_core.metrics import mean_average_precision
from hch_core.numerics.threads import on_threads
from hch_pipeline.inputs.queries import Queries
from hch_pipeline.stages.evaluate import score_labels
from hch_storage import open_run
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location

_THREADS = 2
_GRAPH_ROWS = 2000
_TRAIN_ROWS = 100_000
_TWO_WORKERS = ("--workers", 2, "--memory-limit", "1GiB")
_TURNS = 2


def faiss_itq(source: Path) -> tuple[faiss.ITQTransform, Codes]:
    """Load, train and encode."""
    rows = np.load(source / "train.npy")
    itq = faiss.ITQTransform(rows.shape[1], 64, True)
    itq.train(rows[:_TRAIN_ROWS])
    return itq, faiss_codes(itq, rows)


def faiss_codes(itq: faiss.ITQTransform, rows: Matrix) -> Codes:
    return np.packbits(itq.apply(rows) > 0, axis=1, bitorder="little")


def compare_scoring(run: Path) -> None:
    reader, opened = open_reader(Location.of(run)), open_run(run)
    queries = Queries.of(reader.datasets[0], on_threads())
    codes, peer = opened.model.encode(queries.vectors), faiss.IndexBinaryFlat(64)
    peer.add(opened.codes)
    theirs = timed(lambda: peer.search(codes, 100), 2)[0]
    ours = timed(lambda: score_labels(reader, queries, opened.model, on_threads(_THREADS)), 2)[0]
    versus("mAP of 4,100 queries, from storage", ours, "faiss's top 100", theirs)
    whole = timed(lambda: subprocess.run(hch("evaluate", run), capture_output=True, check=True), 2)[0]
    versus("all of `hch evaluate`: start-up, mAP, recall, rescoring", whole, "faiss's top 100", theirs)


def compare_releases(folder: Path, other: Path, sets: list[Path]) -> None:
    """This and another installation's `hch train` take turns, and each one's best run counts."""
    run, pairs = folder / "release", {}
    train(standin.as_folder(folder, 70_000), run, program=[other])  # compiles its kernels
    for source in (standin.as_folder(folder), *sets):
        turns = [
            [train(source, run, *_TWO_WORKERS, program=program) for program in ([], [other])]
            for _ in range(_TURNS)
        ]
        pairs[source.stem] = [min(runs, key=lambda each: each.seconds) for runs in zip(*turns, strict=True)]
    heading("source", "what", "this", "the other", "ratio")
    for name, pair in pairs.items():
        figures = {
            "`hch train`, seconds": [each.seconds for each in pair],
            **{
                f"{stage}, seconds": [each.stage_seconds[stage] for each in pair]
                for stage in pair[1].stage_seconds
            },
            "peak GiB": [each.tree_bytes / MIB / 1024 for each in pair],
            "mAP": [each.scores["map"] for each in pair],
            "recall": [each.scores["recall"] for each in pair],
        }
        for what, (this, theirs) in figures.items():
            if theirs:
                line(name, what, f"{this:.3g}", f"{theirs:.3g}", f"{this / theirs:.2f}")


def main(folder: Path, against: Path | None, sets: list[Path]) -> None:
    source, run, quick_run = standin.as_folder(folder), folder / "semantic", folder / "neighbors"
    faiss.omp_set_num_threads(_THREADS)
    train(standin.as_folder(folder, 70_000), run)  # compiles the kernels
    if against:
        compare_releases(folder, against, sets)
        return
    one, two = (train(source, run, "--workers", workers, "--memory-limit", "1GiB") for workers in (1, 2))
    quick = train(source, quick_run, "--workers", 2, "--preset", "neighbors", "--train-rows", _TRAIN_ROWS)
    taught = train(source, folder / "taught", *_TWO_WORKERS, "--use-labels")
    rows, queries, labels, query_labels = (
        np.load(source / f"{name}.npy") for name in ("train", "test", "train_labels", "test_labels")
    )

    heading(*VERSUS)
    graph = timed(lambda: faiss.knn(rows[:_GRAPH_ROWS], rows, 21))[0] * len(rows) / _GRAPH_ROWS
    versus("`hch train`, `semantic`, two workers", two.seconds, "faiss's exact graph, from 2,000 rows", graph)
    versus("the same", two.seconds, "one worker", one.seconds)
    theirs, (itq, itq_codes) = timed(lambda: faiss_itq(source), 2)
    versus(
        "`--preset neighbors --train-rows 100000`", quick.seconds, "faiss ITQ: load, train, encode", theirs
    )
    model = open_run(quick_run).model
    ours, theirs = (
        timed(lambda: model.encode(rows, _THREADS), 3)[0],
        timed(lambda: faiss_codes(itq, rows), 3)[0],
    )
    versus("encoding, `neighbors`", ours, "`ITQTransform.apply` and packing", theirs)
    compare_scoring(run)
    print_stages(two, workers=2)

    own_itq = BASELINES["itq"].fit(rows, 64, np.random.default_rng(0))
    heading("codes", "mAP", "recall")
    for name, training in (("`semantic`", two), ("with labels", taught), ("`neighbors`", quick)):
        line(name, f"{training.scores['map']:.3f}", f"{training.scores['recall']:.3f}")
    for name, asking, stored in (
        ("ITQ", own_itq.encode(queries), own_itq.encode(rows)),
        ("faiss's ITQ", faiss_codes(itq, queries), itq_codes),
    ):
        line(name, f"{mean_average_precision(asking, stored, query_labels, labels):.3f}", "")
    heading("two workers", "seconds", "all processes, MiB")
    for name, training in (("`semantic`", two), ("with labels", taught)):
        line(name, f"{training.seconds:,.0f}", f"{training.tree_bytes / MIB:,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the data and the runs; needs 10 GB")
    parser.add_argument(
        "--against", type=Path, metavar="HCH", help="time this other hch as the peer, not faiss"
    )
    parser.add_argument("--sets", type=Path, nargs="+", default=[], help="sources to time both on as well")
    options = parser.parse_args()
    if options.sets and not options.against:
        parser.error("--sets needs --against")
    main(**vars(options))
