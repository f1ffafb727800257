"""Timing calls and commands, and printing them beside their peers."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import psutil

from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location

Result = TypeVar("Result")
MIB = 1 << 20


def timed(call: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The best of `repeats` in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def hch(*arguments: Any) -> list[str]:
    return [sys.executable, "-m", "hch_cli", *map(str, arguments)]


@dataclass(frozen=True)
class Command:
    """One `hch` command, from the start of its process to the end."""

    seconds: float
    tree_bytes: int  # the peak of the summed resident memory of all its processes
    driver_bytes: int
    worker_bytes: int  # the peak of any other process
    disk_bytes: int  # the peak size of a folder
    printed: str


@dataclass(frozen=True)
class Training(Command):
    summaries: dict[str, Any]
    stage_seconds: dict[str, float]

    @property
    def scores(self) -> dict[str, Any]:
        return self.summaries["evaluate"]["scores"]


def watched(*arguments: Any, folder: Path | None = None, program: Sequence[Any] = ()) -> Command:
    """`program` stands in the place of `hch`. It must print little."""
    start, tree, driver, worker, disk, polls = time.perf_counter(), 0, 0, 0, 0, 0
    command = [str(word) for word in (*program, *arguments)] if program else hch(*arguments)
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            with suppress(psutil.Error, FileNotFoundError):
                own = process.memory_info().rss
                others = [child.memory_info().rss for child in process.children(recursive=True)]
                tree, worker = max(tree, own + sum(others)), max([worker, *others])
                driver, polls = max(driver, own), polls + 1
                if folder and polls % (20 + disk // (100 * MIB)) == 0:  # a long listing takes a core
                    disk = max(disk, sum(path.stat().st_size for path in folder.rglob("*")))
            time.sleep(0.1 + min(polls / 1000, 0.4))
        if process.returncode:
            sys.exit(process.stderr.read())
        return Command(time.perf_counter() - start, tree, driver, worker, disk, process.stdout.read())


def train(
    source: Path, out: Path, *flags: Any, watch_disk: bool = False, program: Sequence[Any] = ()
) -> Training:
    subprocess.run(["rm", "-rf", out], check=True)
    done = watched("train", source, "--out", out, *flags, folder=out if watch_disk else None, program=program)
    stages = open_reader(Location.of(out), trained=False).record.stages
    summaries, times = (
        {name: stage[part] for name, stage in stages.items()} for part in ("summary", "seconds")
    )
    return Training(**vars(done), summaries=summaries, stage_seconds=times)


def heading(*columns: str) -> None:
    print()
    line(*columns)
    line(*["---"] * len(columns))


def line(*cells: Any) -> None:
    """A row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{seconds:,.1f} s"


def versus(what: str, ours: float, peer: str, theirs: float) -> None:
    line(what, duration(ours), peer, duration(theirs), f"{theirs / ours:.3g}")


VERSUS = ("what", "HCH", "peer", "peer's time", "times as fast")
