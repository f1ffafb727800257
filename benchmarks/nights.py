"""What a night costs, where the headlines lie in a Parquet file for each day: syncs beside trainings."""

import argparse
import logging
import os
import shutil
import statistics
import time
from collections.abc import Callable
from copy import copy as shallow_copy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import ceph
from benchmarks.measuring import heading, line
from benchmarks.sets import SearchSet
from benchmarks.versions import folder_bytes
from hch_core.arrays import Matrix, Vector
from hch_pipeline import sync, train, update
from hch_storage import open_run

_RECALL = 0.9
_UPDATED_ROWS = 1000
_STORED_FILES = 3000
_PORT = 7480


def processor_seconds(call: Callable[[], Any]) -> float:
    """With those of Dask's workers."""
    before = sum(os.times()[:4])
    call()
    return sum(os.times()[:4]) - before


def day_table(vectors: Matrix, rows: Vector) -> pa.Table:
    embedding = pa.FixedSizeListArray.from_arrays(vectors[rows].ravel(), vectors.shape[1])
    return pa.table({"id": rows, "embedding": embedding, "stars": rows % 5})


class Days:
    """The set's last rows. All but the last `nights` days are in the folder at first."""

    def __init__(self, source: Path, folder: Path, rows: int, nights: int) -> None:
        with np.load(source) as file:
            self.vectors, days, self.queries = (
                file["train"],
                file["day"].astype(np.int64),
                np.float32(file["test"][:1000]),
            )
        edges = np.flatnonzero(np.diff(days, prepend=days[0] - 1, append=days[-1] + 1))
        self.first = int(edges[-nights - 1]) - rows
        self._waiting = np.split(
            np.arange(self.first, len(days)), edges[edges > self.first][:-1] - self.first
        )
        self.folder, self.stop = folder, self.first
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        while len(self._waiting) > nights:
            self.pass_one()

    def __len__(self) -> int:
        return len(self._waiting)

    def pass_one(self) -> None:
        rows, *self._waiting = self._waiting
        pq.write_table(
            day_table(self.vectors, rows), self.folder / f"from-{rows[0]}.parquet", use_dictionary=False
        )
        self.stop = int(rows[-1]) + 1


def one_hundredth(days: Days, run: Path, training: float) -> None:
    rows, size, copy = days.stop - days.first, folder_bytes(run), run.with_name("hundredth")
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(run, copy, copy_function=os.link)
    ahead, present = shallow_copy(days), set(days.folder.iterdir())
    while ahead.stop - ahead.first < 1.01 * rows:
        ahead.pass_one()
    seconds, added = processor_seconds(partial(sync, copy)), ahead.stop - ahead.first - rows
    for file in set(days.folder.iterdir()) - present:
        file.unlink()
    line(f"adding {added:,} rows to {rows:,}: processor time", f"{seconds / training:.1%} of a training's")
    line("the bytes that it writes", f"{folder_bytes(copy) / size - 1:.1%} of the run's")


def nights(days: Days, run: Path, options: dict[str, Any], training: float) -> None:
    each = []
    while len(days):
        days.pass_one()
        each.append(processor_seconds(partial(sync, run)))
    line(
        f"{len(each)} nightly syncs",
        f"{sum(each) / training:.2f} trainings in all; the median is {statistics.median(each):.1f} s",
    )
    fresh = train(days.folder, run.with_name("fresh"), **options)
    data = SearchSet(days.vectors[days.first :], days.queries, "cosine")
    truth, runs = data.true_neighbors(), (open_run(run), fresh)
    searches = [partial(each.search, data.queries, recall=_RECALL, n_jobs=1) for each in runs]
    recalls = [data.recall(search().ids - days.first, truth) for search in searches]
    synced, trained = np.min([list(map(processor_seconds, searches)) for _ in range(5)], axis=0)
    line(f"then `recall={_RECALL}` finds", f"{recalls[0]:.3f}, and {recalls[1]:.3f} after a fresh training")
    line("its time", f"{synced / trained:.2f} times that after a fresh training")


def updates(days: Days, run: Path, options: dict[str, Any]) -> None:
    rows = np.arange(days.first, days.stop)
    small = train(day_table(days.vectors, rows[::100]), run.with_name("small"), **options).path
    rng, seconds = np.random.default_rng(0), {path: list[float]() for path in (str(run), small)}
    for _ in range(7):
        table = pa.table(
            {"id": rng.choice(rows[::100], _UPDATED_ROWS, replace=False), "stars": [9] * _UPDATED_ROWS}
        )
        for path, own in seconds.items():
            started = time.perf_counter()
            update(path, table)
            own.append(time.perf_counter() - started)
    large, hundredth = map(statistics.median, seconds.values())
    line(
        f"updating {_UPDATED_ROWS:,} of {len(rows):,} rows",
        f"{1e3 * large:.0f} ms, {large / hundredth:.1f} times that on a hundredth",
    )


def nothing_new(days: Days, work: Path) -> None:
    """Ten rows to a file, in a folder for each day, on Ceph."""
    shutil.rmtree(folder := work / "ceph", ignore_errors=True)
    folder.mkdir()
    with ceph.gateway(folder, "127.0.0.1", _PORT) as endpoint:
        os.environ |= ceph.keys_of("user") | {"AWS_ENDPOINT_URL": endpoint, "AWS_DEFAULT_REGION": "us-east-1"}
        source, files = f"{ceph.new_bucket(endpoint, 'nights')}/days", ceph.owners_files(endpoint)
        for day in range(_STORED_FILES):
            pq.write_table(day_table(days.vectors, 10 * day + np.arange(10)), file := pa.BufferOutputStream())
            files.pipe_file(f"{source}/day={day}/0.parquet", file.getvalue().to_pybytes())
        train(source, run := work / "stored", preset="compact", bits=64, overwrite=True)
        time.sleep(2)  # for the gateway's log
        before, started = len((folder / ceph.REQUEST_LOG).read_text().splitlines()), time.perf_counter()
        sync(run)
        seconds = time.perf_counter() - started
        time.sleep(2)
        requests = [
            each for each in (folder / ceph.REQUEST_LOG).read_text().splitlines()[before:] if "HTTP/1" in each
        ]
    of_files = sum(".parquet " in each for each in requests)
    line(
        f"nothing new among {_STORED_FILES:,} files on S3",
        f"{seconds:.1f} s; {len(requests)} requests, {of_files} for a file",
    )


def main(source: Path, work: Path, rows: int, count: int, bits: int) -> None:
    logging.getLogger("hch").setLevel(logging.ERROR)
    days, options = Days(source, work / "days", rows, count), {"preset": "compact", "bits": bits}
    options |= {"metric": "cosine", "metadata": "stars", "overwrite": True}
    heading("what", "figure")
    training = processor_seconds(partial(train, days.folder, run := work / "run", **options))
    line(f"a training on {rows:,} rows", f"{training:.0f} s of processor time")
    one_hundredth(days, run, training)
    nights(days, run, options, training)
    updates(days, run, options)
    if ceph.is_installed():
        nothing_new(days, work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="an .npz file with `train`, `test`, and each row's `day`")
    parser.add_argument("work", type=Path, help="a folder for the files and the runs")
    parser.add_argument("--rows", type=int, default=2_448_872, help="to train on")
    parser.add_argument("--nights", dest="count", type=int, default=200)
    parser.add_argument("--bits", type=int, default=256)
    main(**vars(parser.parse_args()))
