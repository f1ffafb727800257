"""Writing to a terminal: results to standard output, all else to standard error."""

import logging
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hch_pipeline.progress import Progress, log

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(value: Any) -> str:
    """One line of text that cannot move the cursor, or otherwise speak to the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(value))


def _lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def show(text: str) -> None:
    print(_lines(text))


def tell(text: str) -> None:
    print(_lines(text), file=sys.stderr, flush=True)


def table(rows: Iterable[Sequence[Any]]) -> str:
    cells = [[printable(f"{cell:.6g}" if isinstance(cell, float) else cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(printable(record.getMessage()))


def log_to_stderr() -> None:
    log.handlers, log.propagate = [_ToStderr()], False
    log.setLevel(logging.INFO)


class _Lines(Progress):
    def stage_started(self, stage: str) -> None:
        tell(f"{stage}: started")

    def stage_finished(self, stage: str, seconds: float) -> None:
        tell(f"{stage}: done in {seconds:.1f} s")


class _Bars(Progress):
    def __init__(self, bars: Any) -> None:
        self._bars = bars

    def stage_started(self, stage: str) -> None:
        self._bar = self._bars.add_task(stage, total=None)

    def advanced(self, done: int, total: int) -> None:
        self._bars.update(self._bar, completed=done, total=total + 1)  # full only once the stage is

    def stage_finished(self, stage: str, seconds: float) -> None:
        self._bars.update(self._bar, completed=1, total=1)


@contextmanager
def progress(if_interrupted: str = "Interrupted. The same command goes on from here.") -> Iterator[Progress]:
    """A bar for each stage on a terminal, and plain lines elsewhere."""
    try:
        if not sys.stderr.isatty():
            yield _Lines()
            return
        from rich import console, progress

        columns = "{task.description}", progress.BarColumn(), progress.TimeElapsedColumn()
        with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as bars:
            yield _Bars(bars)
    except KeyboardInterrupt:
        tell(if_interrupted)
        raise
