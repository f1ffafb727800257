"""What a new user waits for: `hch train digits` the first time and later, beside importing its libraries."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import hch, heading, line, timed

_IMPORTS = [sys.executable, "-c", "import numba, scipy.linalg, sklearn.datasets"]


def seconds(command: list[str], **environment: str) -> float:
    return timed(
        lambda: subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    )[0]


def first_and_later(program: list[str]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [*program, "train", "digits", "--out", f"{folder}/run", "--overwrite"]
        first, later = (seconds(command, NUMBA_CACHE_DIR=f"{folder}/cache") for _ in range(2))
    return first, later


def main(against: Path | None, rounds: int) -> None:
    """The programs take turns, and the best round counts."""
    programs = {"this": hch()} | ({"the other": [str(against)]} if against else {})
    turns = [(seconds(_IMPORTS), *map(first_and_later, programs.values())) for _ in range(rounds)]
    imports, *times = zip(*turns, strict=True)
    heading("seconds", "first run", "later runs", "the first's extra", "later, over the imports")
    for name, pairs in zip(programs, times, strict=True):
        first, later = map(min, zip(*pairs, strict=True))
        line(name, *(f"{each:.1f}" for each in (first, later, first - later, later / min(imports))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="HCH", help="another installation's hch, to time too")
    parser.add_argument("--rounds", type=int, default=3)
    main(**vars(parser.parse_args()))
