"""`compact` on synthetic bytes at three sizes, and from their traces a simulation of a billion rows."""

import argparse
import json
import shutil
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from benchmarks import standin
from benchmarks.measuring import MIB, Training, heading, line, timed, train
from benchmarks.simulation import Cluster, grown, simulated
from benchmarks.tracing import Phase, read_trace
from hch_core.arrays import spans
from hch_storage import open_run

_BILLION = 10**9
_QUERIES = 100
_NETWORK = {"latency": 0.002, "link": 500e6, "store": 20e9}


def trained(folder: Path, rows: int, workers: int) -> tuple[Training, list[Phase]]:
    """Each is run once, and its figures are kept."""
    kept, trace = (folder / f"{name}-{rows}-{workers}.json" for name in ("figures", "trace"))
    if not kept.exists():
        flags = "--preset", "compact", "--workers", workers, "--memory-limit", "1GiB"
        program = [sys.executable, "-m", "benchmarks.tracing", trace]
        done = train(standin.as_bytes(folder, rows), folder / f"run-{rows}", *flags, program=program)
        kept.write_text(json.dumps(asdict(done)))
    return Training(**json.loads(kept.read_text())), read_trace(trace)


def print_search(folder: Path, rows: int) -> None:
    """Against an exact search of the source."""
    queries = np.float32(np.load(standin.as_bytes(folder, _QUERIES, seed=1)))
    opening, run = timed(lambda: open_run(folder / f"run-{rows}"))
    opening += timed(lambda: run.search(queries[0]))[0]
    seconds, hits = timed(lambda: run.search(queries, recall=0.9, n_jobs=1), 2)
    source, best = np.load(standin.as_bytes(folder, rows), mmap_mode="r"), np.full((_QUERIES, 10), np.inf)
    for span in spans(rows, 8192):
        some = np.float32(source[span])
        squares = np.einsum("ij,ij->i", some, some) - (2 * queries) @ some.T  # whole numbers, and so exact
        better = squares.min(axis=1) < best.max(axis=1)
        best[better] = np.partition(np.hstack([best[better], squares[better]]), 9)[:, :10]
    tenths = np.sqrt(best.max(axis=1) + np.square(queries).sum(axis=1))
    recall = np.mean(hits.distances <= tenths[:, None] + 1e-3)
    heading("rows", "first query, s", "queries a second at `recall=0.9`", "recall")
    line(f"{rows:,}", f"{opening:.2f}", f"{_QUERIES / seconds:,.0f}", f"{recall:.3f}")


def print_simulation(folder: Path, sizes: list[int]) -> None:
    (_, first), (_, second), (real, third) = (trained(folder, rows, 2) for rows in sizes)
    lone = trained(folder, sizes[1], 1)[0]
    predicted = grown(first, second, sizes[1] / sizes[0], sizes[2] / sizes[1])
    heading("rows", "workers", "from the traces of", "simulated, s", "real, s")
    for rows, workers, origin, trace, seconds in (
        (sizes[1], 1, "two workers", second, lone.seconds),
        (sizes[2], 2, "this run", third, real.seconds),
        (sizes[2], 2, "the two smaller sizes", predicted, real.seconds),
    ):
        line(f"{rows:,}", workers, origin, f"{simulated(trace, Cluster(workers)):,.0f}", f"{seconds:,.0f}")
    billion = grown(second, third, sizes[2] / sizes[1], _BILLION / sizes[2])
    at_url = [replace(billion[0], before=first[0].before), *billion[1:]]  # its ETag spares hashing it
    heading("a billion rows, simulated", "1 worker, s", "10", "100", "100 over 1")
    for source, trace in (("from a URL", at_url), ("from a file that the driver hashes", billion)):
        times = [simulated(trace, Cluster(workers, **_NETWORK)) for workers in (1, 10, 100)]
        line(source, *(f"{seconds:,.0f}" for seconds in times), f"{times[0] / times[-1]:.0f}")


def main(folder: Path, rows: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    sizes = [rows // 100, rows // 10, rows]
    trained(folder, 100_000, 2)  # compiles the kernels
    heading("rows", "seconds", "µs a row", "all processes, MiB", "driver, MiB", "seconds by stage")
    for size in sizes:
        done = trained(folder, size, 2)[0]
        stages = ", ".join(f"{name} {seconds:.0f}" for name, seconds in done.stage_seconds.items())
        memory = (f"{peak / MIB:,.0f}" for peak in (done.tree_bytes, done.driver_bytes))
        line(f"{size:,}", f"{done.seconds:,.0f}", f"{1e6 * done.seconds / size:.1f}", *memory, stages)
    if (folder / f"run-{rows}").exists():
        print_search(folder, rows)
        shutil.rmtree(folder / f"run-{rows}")
    print_simulation(folder, sizes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the data and the runs; needs 400 bytes a row")
    parser.add_argument("--rows", type=int, default=100_000_000, help="of the largest size")
    main(**vars(parser.parse_args()))
