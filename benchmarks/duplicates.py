"""`dedup` and `--self` beside SemHash and pynndescent, in processor time, each in a process of its own."""

import argparse
import json
import os
import resource
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow.parquet

from benchmarks.measuring import MIB, hch, heading, line, watched
from benchmarks.sets import HELP, K, SearchSet
from hch_core.arrays import Matrix, Vector, spans

_WITHIN, _RECALL = 0.1, 0.9
_SAMPLE = 2000
_TIE = 3e-4
_PATIENCE = 25  # times HCH's time, after which SemHash is stopped
_WIDTHS = (12, 16, 22, 30)  # of pynndescent's graph, tried in turn
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_SEMHASH = """
import resource, sys, numpy
from semhash import SemHash
rows, within, seconds = numpy.load(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
records = [str(hash(row.tobytes())) for row in rows]  # so that it merges identical rows, as it would texts
SemHash.from_embeddings(numpy.float32(rows), records, None).self_deduplicate(threshold=1 - within)
"""
_PYNNDESCENT = """
import sys, time, numpy
from pynndescent import NNDescent
rows, width = numpy.float32(numpy.load(sys.argv[1])), int(sys.argv[2])
def graph(some):
    return NNDescent(some, "euclidean", n_neighbors=width, n_jobs=1, random_state=0).neighbor_graph[0]
graph(rows[:5000])  # compiles
started = time.process_time()
numpy.save(sys.argv[3], graph(rows))
print(time.process_time() - started)
"""


def children_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def processor_time(
    command: Sequence[object], check: bool = True
) -> tuple[float, subprocess.CompletedProcess]:
    before, env = children_seconds(), os.environ | _ONE_THREAD
    done = subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True, check=check)
    return children_seconds() - before, done


class Truth:
    """An exact search for a sample of unit rows, which shares nothing with HCH's own."""

    def __init__(self, rows: Matrix) -> None:
        self._rows, self.sample = (
            rows,
            np.sort(np.random.default_rng(7).choice(len(rows), _SAMPLE, replace=False)),
        )
        best, pairs = np.full((_SAMPLE, K), -2, np.float32), []
        for span in spans(len(rows), 10_000):
            cosines = np.float32(rows[self.sample]) @ np.float32(rows[span]).T
            cosines[self.sample[:, None] == np.r_[span]] = -2
            best = np.partition(np.hstack([best, cosines]), -K)[:, -K:]
            asking, found = np.nonzero(cosines >= 1 - _WITHIN + _TIE)
            pairs.append(self.sample[asking] << 32 | span.start + found)
        self._tenth, self._pairs = best.min(axis=1), np.concatenate(pairs)

    def of_neighbors(self, found: Matrix) -> float:
        """`found` has a line for every row, which may hold the row itself."""
        own = found[self.sample]
        cosines = np.einsum("qkd,qd->qk", np.float32(self._rows[own]), np.float32(self._rows[self.sample]))
        are_true = (cosines >= self._tenth[:, None] - _TIE) & (own != self.sample[:, None])
        return float(np.minimum(are_true.sum(axis=1), K).mean() / K)

    def of_pairs(self, asking: Vector, found: Vector) -> float:
        return float(np.isin(self._pairs, asking << 32 | found).mean())


def hits_in(file: Path) -> list[Vector]:
    return [column.to_numpy() for column in pyarrow.parquet.read_table(file, columns=["query", "id"])]


def beside_peers(source: Path, run: Path, with_peers: bool) -> None:
    truth, out = Truth(np.load(source, mmap_mode="r")), run.with_name("found.parquet")
    ours, done = processor_time(hch("dedup", run, "--within", _WITHIN, "--out", out, "--json"))
    line("`hch dedup`", f"{ours:.1f}", "{recall:.4f}, as it states".format(**json.loads(done.stdout)))
    seconds = processor_time(hch("search", run, "--self", "--within", _WITHIN, "--out", out))[0]
    line("`hch search --self --within`", f"{seconds:.1f}", f"{truth.of_pairs(*hits_in(out)):.4f}")
    seconds = processor_time(hch("search", run, "--self", "--recall", _RECALL, "--out", out))[0]
    line(
        "`hch search --self --recall`",
        f"{seconds:.1f}",
        f"{truth.of_neighbors(hits_in(out)[1].reshape(-1, K)):.3f}",
    )
    if not with_peers:
        return
    for width in _WIDTHS:
        done = processor_time([sys.executable, "-c", _PYNNDESCENT, source, width, out.with_suffix(".npy")])[1]
        recall = truth.of_neighbors(np.load(out.with_suffix(".npy"))[:, : K + 1])
        line(f"pynndescent, {width} neighbours", f"{float(done.stdout):.1f}", f"{recall:.3f}")
        if recall >= _RECALL:
            break
    seconds, done = processor_time(
        [sys.executable, "-c", _SEMHASH, source, _WITHIN, round(_PATIENCE * ours)], False
    )
    line(
        "SemHash",
        f"{seconds:.0f}",
        "stopped unfinished" if done.returncode < 0 else done.stderr[-200:] or "done",
    )


def on_two_workers(run: Path) -> None:
    before, out = children_seconds(), run.with_name("found.parquet")
    flags = "--workers=2", "--memory-limit=1GiB", "--json"
    done = watched("dedup", run, "--within", _WITHIN, "--out", out, *flags)
    memory = f"driver {done.driver_bytes / MIB:,.0f} MiB, a worker {done.worker_bytes / MIB:,.0f} MiB"
    found = "{recall:.4f}, as it states".format(**json.loads(done.printed))
    seconds = f"{children_seconds() - before:.1f}"
    line("`hch dedup` on two workers", seconds, f"{found}; {done.seconds:.0f} s by the clock; {memory}")


def main(source: Path, work: Path, last: int | None, parts: list[str]) -> None:
    work.mkdir(parents=True, exist_ok=True)
    rows, run = work / "rows.npy", work / "run"
    heading("what", "processor seconds", "share found")
    if not run.exists():
        np.save(rows, SearchSet.load(source).last(last).rows)
        training = hch("train", rows, "--out", run, "--preset=compact", "--metric=cosine", "--bits=256")
        line("`hch train`", f"{processor_time(training)[0]:.1f}", "")
    if "hch" in parts:
        beside_peers(rows, run, "peers" in parts)
    if "workers" in parts:
        on_two_workers(run)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help=f"{HELP}, of unit rows")
    parser.add_argument("work", type=Path, help="a folder that keeps the run")
    parser.add_argument("--last", type=int, metavar="N", help="use only the last N rows")
    parser.add_argument("--parts", nargs="+", choices=("hch", "peers", "workers"), default=["hch", "peers"])
    main(**vars(parser.parse_args()))
