"""How time, memory and disk grow with the data. All of it is synthetic."""

import argparse
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import standin
from benchmarks.measuring import MIB, heading, line, train


def with_identical_rows(folder: Path) -> Path:
    copy = shutil.copytree(standin.as_folder(folder), folder / "identical", dirs_exist_ok=True)
    rows = np.load(copy / "train.npy", mmap_mode="r+")
    rows[:1_000_000] = rows[0]
    return copy


CASES: dict[str, Callable[[Path], Path]] = {
    "tenth": lambda folder: standin.as_folder(folder, standin.ROWS // 10),
    "place": standin.as_folder,
    "matlab": standin.as_matlab,
    "identical": with_identical_rows,
    "one-class": standin.as_folder,
    "wide": lambda folder: standin.as_folder(folder, 200_000, 1536),
    "tenfold": lambda folder: standin.as_folder(folder, standin.ROWS * 10),
}


def main(folder: Path, cases: list[str], preset: str) -> None:
    heading(
        "case",
        "rows",
        "seconds",
        "all MiB",
        "driver MiB",
        "disk bytes a row",
        "largest block",
    )
    stages = {}
    for case in cases:
        flags = (
            "--preset",
            preset,
            "--workers",
            2,
            "--memory-limit",
            "1GiB",
            *(["-c", 1] if case == "one-class" else []),
        )
        run = train(CASES[case](folder), folder / "growth", *flags, watch_disk=True)
        rows, partition = run.scores["rows"], run.summaries.get("partition")
        memory = (f"{peak / MIB:,.0f}" for peak in (run.tree_bytes, run.driver_bytes))
        block = f"{partition['largest_block']:,}" if partition else ""
        line(case, f"{rows:,}", f"{run.seconds:.1f}", *memory, f"{run.disk_bytes / rows:,.0f}", block)
        stages[case] = run.stage_seconds
    heading("seconds", *stages[cases[0]])
    for case, seconds in stages.items():
        line(case, *(f"{each:.1f}" for each in seconds.values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the data and the runs; `tenfold` needs 65 GB")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--preset", default="semantic")
    main(**vars(parser.parse_args()))
