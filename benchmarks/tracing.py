"""`hch`, with a trace of its Dask tasks: python -m benchmarks.tracing TRACE.json train ..."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import psutil

from hch_cli.main import main
from hch_pipeline.execution.cluster import Cluster


@dataclass
class Phase:
    """Tasks that may run side by side. The next phase waits for them all."""

    name: str
    before: float  # seconds since the last phase, in which the driver worked alone
    seconds: list[float] = field(default_factory=list)  # of each task
    bytes: list[int] = field(default_factory=list)  # that each read and wrote
    overhead: float = 0  # processor seconds of the driver and its scheduler, for each Dask task


def read_trace(file: Path) -> list[Phase]:
    return [Phase(**phase) for phase in json.loads(file.read_text())]


def _moved_bytes() -> int:
    counters = psutil.Process().io_counters()
    return counters.read_chars + counters.write_chars


def measured(task: Callable[[Any], Any], item: Any) -> tuple[Any, float, int]:
    started, moved = time.perf_counter(), _moved_bytes()
    return task(item), time.perf_counter() - started, _moved_bytes() - moved


def _name(task: Any) -> str:
    """A task that wraps another goes by that one's name, since a smaller run may have no need to wrap it."""
    inner = [each for each in getattr(task, "args", ()) if isinstance(each, partial | FunctionType)]
    return _name(inner[0]) if inner else str(getattr(task, "func", task).__name__)


class _Tracer:
    def __init__(self) -> None:
        self.phases: list[Phase] = []
        self._run, self._ended = Cluster.__call__, time.perf_counter()

    def begin(self, name: str) -> Phase:
        self.phases.append(phase := Phase(name, time.perf_counter() - self._ended))
        return phase

    def run(self, cluster: Cluster, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        from benchmarks.tracing import measured  # by the name under which a worker finds it

        phase, processor = self.begin(_name(task)), time.process_time()
        items = items if isinstance(items, Sized) else list(items)
        tasks = len(cluster._bundles(len(items)) if isinstance(items, Sequence) else items)
        for result, seconds, size in self._run(cluster, partial(measured, task), items):
            phase.seconds.append(seconds)
            phase.bytes.append(size)
            phase.overhead = (time.process_time() - processor) / tasks
            self._ended = time.perf_counter()
            yield result


if __name__ == "__main__":
    trace, tracer = Path(sys.argv.pop(1)), _Tracer()
    Cluster.__call__ = lambda *arguments: tracer.run(*arguments)
    try:
        main()
    finally:
        tracer.begin("end")
        trace.write_text(json.dumps(list(map(asdict, tracer.phases))))
