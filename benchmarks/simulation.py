"""A simulation of a training at another size, on other workers, from the traces of two real ones.

The phases are those of the larger trace, in their order. In each, the count of the tasks, their time, their
bytes and the driver's serial work go on growing by the power of the rows that the two traces show.
"""

import heapq
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from benchmarks.tracing import Phase
from hch_pipeline.execution.bundles import bundles

_TASKS_AHEAD = 4  # for each worker, as the driver submits them
_POWERS = 0, 1.5  # beyond these, a measured one is noise


@dataclass(frozen=True)
class Cluster:
    workers: int
    latency: float = 0  # seconds from the driver to a worker and back
    link: float = np.inf  # bytes a second between a worker and the store
    store: float = np.inf  # bytes a second for all workers together


def grown(small: list[Phase], large: list[Phase], between: float, beyond: float) -> list[Phase]:
    """`large` has `between` times the rows of `small`, and the result `beyond` times those of `large`."""
    alike = [_by_name(trace) for trace in (small, large)]

    def growth(phase: Phase, measure: str) -> float:
        """What only the larger has is a level of a tree or shuffle, whose tasks multiply with the rows."""
        before, after = (_MEASURES[measure](each[phase.name]) for each in alike)
        if not before:
            return beyond if measure == "count" else 1
        return beyond ** np.clip(np.log(max(after, 1e-9) / before) / np.log(between), *_POWERS)

    def scaled(phase: Phase) -> Phase:
        own = len(phase.seconds)
        chosen = np.linspace(0, own, round(own * growth(phase, "count")), endpoint=False).astype(int)
        return Phase(
            phase.name,
            phase.before * growth(phase, "before"),
            list(np.array(phase.seconds)[chosen] * growth(phase, "seconds")),
            list(np.array(phase.bytes)[chosen] * growth(phase, "bytes")),
            phase.overhead,
        )

    return list(map(scaled, large))


def _by_name(trace: list[Phase]) -> dict[str, list[Phase]]:
    found = defaultdict(list)
    for phase in trace:
        found[phase.name].append(phase)
    return found


def _count(phases: list[Phase]) -> int:
    return sum(len(phase.seconds) for phase in phases)


_MEASURES = {
    "count": _count,
    "before": lambda phases: sum(phase.before for phase in phases),
    "seconds": lambda phases: sum(sum(phase.seconds) for phase in phases) / max(_count(phases), 1),
    "bytes": lambda phases: sum(sum(phase.bytes) for phase in phases) / max(_count(phases), 1),
}


def simulated(trace: list[Phase], cluster: Cluster) -> float:
    """Seconds from start to end."""
    return sum(phase.before + phase_seconds(phase, cluster) for phase in trace)


def phase_seconds(phase: Phase, cluster: Cluster) -> float:
    """The driver and its scheduler handle one Dask task at a time, and take the results in order."""
    rate = min(cluster.link, cluster.store / min(cluster.workers, max(len(phase.seconds), 1)))
    free, taken, driver = [0.0] * cluster.workers, [0.0] * (_TASKS_AHEAD * (cluster.workers + 1)), 0.0
    for number, bundle in enumerate(bundles(len(phase.seconds), cluster.workers)):
        seconds, size = sum(phase.seconds[bundle]), sum(phase.bytes[bundle])
        driver = max(driver, taken[number]) + phase.overhead
        end = max(driver + cluster.latency, heapq.heappop(free)) + seconds + size / rate
        heapq.heappush(free, end)
        taken.append(max(taken[-1], end))
    return taken[-1]
