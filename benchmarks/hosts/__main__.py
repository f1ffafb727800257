"""Each case must give the codes, hits and duplicates of one process, and a run that `hch verify` passes."""

import argparse
import os
import shutil
import signal
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import ceph, standin
from benchmarks.hosts import network
from benchmarks.hosts.cases import CASES, Command
from benchmarks.hosts.processes import TrialError
from benchmarks.hosts.site import BUCKET, HOSTS, Site
from benchmarks.measuring import heading, line
from hch_core.arrays import Arrays
from hch_pipeline import dedup, search, train

_ROWS, _COLUMNS, _QUERIES = 1 << 17, 12, 20_000  # the most rows that one process trains by itself
_WITHIN = {"semantic": 0.02, "compact": 0.8}  # by the metric of each
_PRESETS = {  # the options of each, and the stage in which its fault strikes
    "semantic": ({"bits": 32, "anchors": 256, "block_rows": 1024, "refine_steps": 300}, "partition"),
    "compact": ({"bits": 32, "cells": 16}, "index"),
}


def write_data(folder: Path) -> list[Path]:
    files = [folder / "rows.npy", folder / "queries.npy"]
    for seed, (file, count) in enumerate(zip(files, (_ROWS, _QUERIES), strict=True)):
        np.save(file, np.concatenate([rows for rows, _ in standin.pieces(count, _COLUMNS, seed)]))
    return files


def in_one_process(rows: Path, queries: Path, preset: str, folder: Path) -> Arrays:
    run = train(rows, folder / preset, preset=preset, **_PRESETS[preset][0])
    search(run.path, queries, out=folder / "hits.npz", recall=0.9)
    dedup(run.path, _WITHIN[preset], out=folder / "duplicates.csv")
    return {"codes": run.codes, **_results(folder)}


def _results(folder: Path) -> Arrays:
    return {"duplicates": np.fromfile(folder / "duplicates.csv", np.uint8), **np.load(folder / "hits.npz")}


def on_hosts(site: Site, case: str, preset: str) -> tuple[Arrays, list[str]]:
    """The codes, hits and duplicates, and the notes."""
    run, (options, stage) = f"{BUCKET}/{case}-{preset}", _PRESETS[preset]
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    training = ["train", f"{BUCKET}/rows.npy", "--out", run, "--preset", preset, *flags]
    searching = ["search", run, f"{BUCKET}/queries.npy", "--out", "hits.npz", "--recall", 0.9]
    joining = ["dedup", run, "--within", _WITHIN[preset], "--out", "duplicates.csv"]
    home, notes = site.network.folder / "driver-1", []
    for name in ("hits.npz", "duplicates.csv"):
        (home / name).unlink(missing_ok=True)
    for arguments, midway in ((training, stage), (searching, "search"), (joining, "shuffle")):
        site.restore()
        shares_work = arguments is joining and case == "driver-superseded"  # two of one dedup may not overlap
        notes.append(
            CASES["no-fault" if shares_work else case](site, Command(site, arguments, f"{midway}: started"))
        )
    site.restore()
    for check in [site.hch("verify", run), site.hch("export", run, "--out", "codes.npy")]:
        check.finish()
    return {"codes": np.load(home / "codes.npy"), **_results(home)}, notes


def passes(site: Site, case: str, preset: str, expected: Arrays) -> bool:
    started = time.monotonic()
    try:
        found, notes = on_hosts(site, case, preset)
        if wrong := [name for name in expected if not np.array_equal(found[name], expected[name])]:
            raise TrialError(f"other {' and '.join(wrong)}")
    except TrialError as error:
        line(case, preset, f"FAILED: {error}", f"{time.monotonic() - started:.0f}")
        site.stop("scheduler")  # the next case starts afresh
        return False
    line(case, preset, "; ".join(["the same", *filter(None, notes)]), f"{time.monotonic() - started:.0f}")
    return True


def main(work: Path, cases: list[str], presets: list[str]) -> None:
    if missing := [name for name in (*network.PROGRAMS, *ceph.PROGRAMS) if not shutil.which(name)]:
        sys.exit(f"{', '.join(missing)}: not found. docs/clusters.md names the packages to install.")
    if os.geteuid():
        sys.exit("Making network namespaces needs root.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    work.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=work.resolve()))
    with network.Network(folder / "hosts", HOSTS) as hosts:
        hosts.build()
        (site := Site(hosts)).start_store()
        files = write_data(hosts.folder / "driver-1")
        expected = {preset: in_one_process(*files, preset, folder) for preset in presets}
        for file in files:
            site.upload(file)
        heading("case", "preset", "codes, hits and duplicates", "seconds")
        results = [passes(site, case, preset, expected[preset]) for case, preset in product(cases, presets)]
    if all(results):
        shutil.rmtree(folder)
    print(f"\n{sum(results)} passed, {len(results) - sum(results)} failed")
    sys.exit(not all(results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "work", type=Path, help="a folder for the hosts' own; after a failure their logs stay"
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--presets", nargs="+", choices=_PRESETS, default=list(_PRESETS))
    main(**vars(parser.parse_args()))
