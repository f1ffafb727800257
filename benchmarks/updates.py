"""Search with filters and removed rows, on a cluster, and of every row against the others."""

import argparse
import shutil
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import standin
from benchmarks.measuring import MIB, VERSUS, heading, line, timed, versus, watched
from benchmarks.sets import HELP, SearchSet
from hch_pipeline import remove, train
from hch_storage import open_run

_PARTS = ("filters", "workers", "tenfold", "self")


def filters(source: Path, work: Path) -> None:
    """A new filter for each call, so that finding its rows is part of the time."""
    rng, queries = np.random.default_rng(0), SearchSet.load(source).queries
    heading("preset", "plain search", "half the rows", "one in 10,000", "a tenth removed")
    for preset in ("compact", "neighbors"):
        run = train(source, work / f"{preset}-8", preset=preset, bits=64)
        shutil.rmtree(work / "removed", ignore_errors=True)
        remove(
            shutil.copytree(run.path, work / "removed"), rng.choice(len(run), len(run) // 10, replace=False)
        )
        plain, removed = (
            timed(partial(each.search, queries, n_jobs=1), 5)[0] for each in (run, open_run(work / "removed"))
        )
        half, rare = (
            min(
                timed(
                    partial(run.search, queries, only=rng.choice(len(run), count, replace=False), n_jobs=1)
                )[0]
                for _ in range(5)
            )
            for count in (len(run) // 2, len(run) // 10_000)
        )
        line(
            f"`{preset}`",
            f"{plain * 1000:.0f} ms",
            *(f"{each / plain:.2f}" for each in (half, rare, removed)),
        )


def narrow_run(work: Path, rows: int) -> Path:
    """64-bit codes of synthetic rows of few columns, since a search of the codes never reads the vectors."""
    source = standin.as_folder(work, rows, 16)
    return Path(
        train(source, work / f"narrow-{rows}", preset="neighbors", train_rows=20_000, holdout=10).path
    )


def random_queries(work: Path, count: int) -> Path:
    np.save(path := work / "queries.npy", np.concatenate([rows for rows, _ in standin.pieces(count, 16, 2)]))
    return path


def workers(work: Path) -> None:
    command = (
        "search",
        narrow_run(work, standin.ROWS),
        random_queries(work, 100_000),
        "--out",
        work / "hits.parquet",
    )
    two, one = (watched(*command, "--workers", count).seconds for count in (2, 1))
    heading(*VERSUS)
    versus(f"100,000 queries, {standin.ROWS:,} codes, two workers", two, "one worker", one)


def tenfold(work: Path) -> None:
    heading("codes", "queries", "seconds", "driver MiB", "all MiB")
    for rows, count in ((standin.ROWS, 4000), (10 * standin.ROWS, 4000)):
        flags = "--out", work / "hits.parquet", "--workers", 2, "--memory-limit", "512MiB"
        done = watched("search", narrow_run(work, rows), random_queries(work, count), *flags)
        line(
            f"{rows:,}", f"{count:,}", f"{done.seconds:.1f}", done.driver_bytes // MIB, done.tree_bytes // MIB
        )


def each_row(source: Path, work: Path) -> None:
    run = train(source, work / "compact-32", preset="compact", bits=256)
    command = "search", run.path, "--self", "--recall", 0.9, "--out", work / "self.parquet"
    threads, processes = (watched(*command, *flags).seconds for flags in ((), ("--workers", 2)))
    heading(*VERSUS)
    versus("`--self --recall 0.9`, two workers", processes, "two threads", threads)


def main(source: Path, work: Path, parts: list[str]) -> None:
    work.mkdir(parents=True, exist_ok=True)
    benchmarks = partial(filters, source), workers, tenfold, partial(each_row, source)
    for part, benchmark in zip(_PARTS, benchmarks, strict=True):
        if part in parts:
            with threadpool_limits(2):
                benchmark(work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help=HELP)
    parser.add_argument("work", type=Path, help="a folder that keeps the runs")
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    main(**vars(parser.parse_args()))
