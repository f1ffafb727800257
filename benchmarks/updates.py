"""Search with filters and removed rows, on a cluster, and of every row against the others."""

import argparse
import shutil
from functools import partial
from pathlib import Path

import faiss
import numpy as np
import pyarrow.parquet
from threadpoolctl import threadpool_limits

from benchmarks import standin
from benchmarks.measuring import MIB, VERSUS, heading, line, timed, versus, watched
from benchmarks.neighbors import faiss_file
from hch_core.arrays import Matrix
from hch_core.metrics import neighbor_recall
from hch_pipeline import remove, train
from hch_storage import open_run

_PARTS = ("filters", "workers", "tenfold", "self")
_SELF_RECALL = 0.9
_PROBES = (4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96)
_SHORTLISTS = {8: (150, 200, 300, 400, 600), 32: (20, 25, 30, 40, 60)}
_SAMPLE = 4000


def filters(source: Path, work: Path) -> None:
    """A new filter for each call, so that finding its rows is part of the time."""
    rng, queries = np.random.default_rng(0), np.float32(np.load(source)["test"])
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


def each_row(source: Path, work: Path, size: int) -> None:
    """Each side's fastest setting that reaches the recall on a sample, timed on all rows and two cores."""
    rows = np.float32(np.load(source)["train"])
    (flat := faiss.IndexFlatL2(rows.shape[1])).add(rows)
    own = np.random.default_rng(0).choice(len(rows), _SAMPLE, replace=False)
    run, truth = (
        train(source, work / f"compact-{size}", preset="compact", bits=8 * size),
        others(flat.search(rows[own], 11)[1], own),
    )
    indexes = {lists: faiss.read_index(str(faiss_file(rows, work, size, lists))) for lists in (1024, 4096)}

    def ours(_: int, probe: int, shortlist: int, queries: Matrix) -> Matrix:
        return run.search(queries, 11, rescore="exact", shortlist=shortlist + 1, nprobe=probe).ids

    def theirs(lists: int, probe: int, shortlist: int, queries: Matrix) -> Matrix:
        refined = faiss.IndexRefine(indexes[lists], flat)
        faiss.extract_index_ivf(indexes[lists]).nprobe, refined.k_factor = probe, (shortlist + 1) / 11
        return np.vstack(
            [refined.search(part, 11)[1] for part in np.array_split(queries, -(-len(queries) // 16_384))]
        )

    best = []
    for search, variants in ((ours, [0]), (theirs, indexes)):
        reached = []
        for variant in variants:
            for shortlist in _SHORTLISTS[size]:
                for probe in _PROBES:
                    seconds, found = timed(partial(search, variant, probe, shortlist, rows[own]))
                    if neighbor_recall(truth, others(found, own)) >= _SELF_RECALL:
                        reached.append((seconds, variant, probe, shortlist))
                        break
        best.append(min(reached)[1:])
    (_, probe, shortlist), out = best[0], work / "self.parquet"
    flags = "--rescore", "exact", "--nprobe", probe, "--shortlist", shortlist, "--out", out
    heading(*VERSUS)
    peer = timed(partial(theirs, *best[1], rows))[0]
    for more in ((), ("--workers", 2)):
        seconds = watched("search", run.path, "--self", "-k", 10, *flags, *more).seconds
        recall = neighbor_recall(truth, pyarrow.parquet.read_table(out)["id"].to_numpy().reshape(-1, 10)[own])
        what = (
            f"nprobe {probe}, shortlist {shortlist}, recall {recall:.3f}, {'workers' if more else 'threads'}"
        )
        versus(what, seconds, "IVF{}, {} probes, shortlist {}".format(*best[1]), peer)


def others(found: Matrix, own: Matrix) -> Matrix:
    return np.take_along_axis(found, np.argsort(found == own[:, None], axis=1, kind="stable"), axis=1)[:, :10]


def main(source: Path, work: Path, parts: list[str], size: int) -> None:
    faiss.cvar.distance_compute_blas_threshold = 4096  # its default is slower on small batches
    work.mkdir(parents=True, exist_ok=True)
    benchmarks = partial(filters, source), workers, tenfold, partial(each_row, source, size=size)
    for part, benchmark in zip(_PARTS, benchmarks, strict=True):
        if part in parts:
            with threadpool_limits(2):
                benchmark(work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="an .npz file with the arrays `train` and `test`")
    parser.add_argument("work", type=Path, help="a folder that keeps the runs and faiss's indexes")
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument(
        "--size", type=int, choices=_SHORTLISTS, default=32, help="bytes of a code, for `self`"
    )
    main(**vars(parser.parse_args()))
