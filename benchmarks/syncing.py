"""What syncing to the disk costs: storing shards, and a whole training. The data is synthetic."""

import argparse
import os
import shutil
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import standin
from benchmarks.measuring import duration, heading, line, timed, train
from hch_core.training.job import shard_rows
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray


def store(rows: np.ndarray, out: Path, synced: bool) -> float:
    shutil.rmtree(out, ignore_errors=True)
    array = StoredArray(Location.of(out), rows.shape, rows.dtype, shard_rows(rows.shape[1]))
    with mock.patch("os.fsync", os.fsync if synced else lambda descriptor: None):
        return timed(lambda: array.written(rows))[0]


def training(source: Path, out: Path, synced: bool) -> float:
    """Unsynced, the driver and every worker load a `sitecustomize` that disables `os.fsync`."""
    site = out.with_name("unsynced-site")
    site.mkdir(exist_ok=True)
    (site / "sitecustomize.py").write_text("import os\nos.fsync = lambda descriptor: None\n")
    with mock.patch.dict(os.environ, {} if synced else {"PYTHONPATH": str(site.absolute())}):
        return train(source, out, "--preset", "neighbors", "--workers", 2).seconds


def compare(what: str, measure: Callable[[bool], float], repeats: int) -> None:
    """Medians of runs that take turns. None of them pays for what an earlier one left unwritten."""
    seconds: dict[bool, list[float]] = {False: [], True: []}
    for synced in [False, True] * repeats:
        os.sync()
        seconds[synced].append(measure(synced))
    without, with_syncing = map(statistics.median, seconds.values())
    line(what, duration(without), duration(with_syncing), f"{with_syncing / without - 1:+.0%}")


def main(folder: Path, rows: int, repeats: int) -> None:
    source = standin.as_folder(folder, rows)
    vectors = np.load(source / "train.npy")
    heading(f"{len(vectors):,} rows", "unsynced", "synced", "cost")
    compare("storing the vectors", partial(store, vectors, folder / "syncing.zarr"), repeats)
    compare("`hch train --preset neighbors`", partial(training, source, folder / "syncing"), repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="on the disk to measure; for the data and the runs")
    parser.add_argument("--rows", type=int, default=standin.ROWS // 10)
    parser.add_argument("--repeats", type=int, default=3)
    main(**vars(parser.parse_args()))
