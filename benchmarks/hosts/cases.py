"""The faults. Each case carries a command through one of them, and returns a note on what happened."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from benchmarks.hosts.processes import Process, TrialError, wait_until
from benchmarks.hosts.site import HOSTS, PATIENT, WORKERS, Site

_LINK_MILLISECONDS = 10  # a packet crosses two links
_JITTER_MILLISECONDS = 2
_LOST_PER_THOUSAND = 2
_LATE_SECONDS = 180
_VICTIM = WORKERS[0]


@dataclass(frozen=True)
class Command:
    site: Site
    arguments: list[object]
    midway: str  # what it says once it is well under way

    @property
    def trains(self) -> bool:
        return self.arguments[0] == "train"

    def start(self, host: str = "driver-1", env: dict[str, str] | None = None) -> Process:
        return self.site.hch(*self.arguments, "--scheduler", self.site.address, host=host, env=env)

    def under_way(self, env: dict[str, str] | None = None) -> Process:
        (process := self.start(env=env)).wait_for(self.midway)
        return process


def no_fault(site: Site, command: Command) -> str:
    command.start().finish()
    return ""


def slow_and_lossy(site: Site, command: Command) -> str:
    hosts = ["store", "scheduler", "driver-1", *WORKERS]
    with ExitStack() as stack:
        for host in hosts:
            stack.enter_context(site.network.delayed(host, _LINK_MILLISECONDS, _JITTER_MILLISECONDS))
            site.network.lose(host, _LOST_PER_THOUSAND)
        command.start().finish()
    return f"{sum(map(site.network.dropped, HOSTS))} packets lost"


def worker_returns_late(site: Site, command: Command) -> str:
    """It is cut off in the midst of a write, and goes on with it once the command has ended without it."""
    site.start_worker(_VICTIM, PATIENT).wait_for("Registered to")
    for host in WORKERS[1:]:  # so that the tasks which write are all its own
        site.stop(host)
    fault = site.network.stall_uploads if command.trains else site.network.cut  # a search writes nothing
    process = _with_victim_waiting(site, command, fault)
    site.network.cut(_VICTIM)
    for host in WORKERS[1:]:
        site.start_worker(host)
    process.finish()
    if not site.dask["scheduler"].said("failed to heartbeat"):
        raise TrialError("the scheduler never gave the worker up")
    before = site.writes_from(_VICTIM)
    site.network.heal(_VICTIM)
    site.network.cut(_VICTIM, "scheduler")  # which would tell it to stop
    if command.trains:
        wait_until(lambda: site.writes_from(_VICTIM) > before, "a late write", _LATE_SECONDS)
    site.network.heal(_VICTIM)
    with suppress(TrialError):
        wait_until(lambda: not site.dask[_VICTIM].is_running, "the worker to stop", 5)
    site.stop(_VICTIM)
    return f"{site.writes_from(_VICTIM) - before} late writes" if command.trains else ""


def worker_without_store(site: Site, command: Command) -> str:
    process = _with_victim_waiting(site, command, site.network.cut)
    process.finish()
    process.wait_for("the storage does not answer the worker")
    return ""


def _with_victim_waiting(site: Site, command: Command, fault: Callable[[str, str], None]) -> Process:
    """Returns once a task of the worker waits for the store."""
    process = command.under_way()
    fault(_VICTIM, "store")
    wait_until(lambda: site.network.dropped(_VICTIM) or not process.is_running, "the worker to ask the store")
    return process


def worker_replaced(site: Site, command: Command) -> str:
    process = command.under_way()
    site.stop(_VICTIM)
    site.start_worker("worker-5")
    process.finish()
    return ""


def scheduler_killed(site: Site, command: Command) -> str:
    process = command.under_way()
    site.stop("scheduler")
    process.finish(status=1)
    site.restore()
    (process := command.start()).finish()
    if command.trains:
        process.wait_for("Resuming after")
    return ""


def driver_superseded(site: Site, command: Command) -> str:
    """The first returns while the second works. A search holds no claim, so there both finish.

    The first loses only the store. Without the scheduler too, it could stop for that, and test no claim.
    """
    first = command.under_way(PATIENT)
    site.network.cut("driver-1", "store")
    second = command.start("driver-2")
    second.wait_for("Resuming after" if command.trains else command.midway)
    if command.trains and not (first.is_running and site.network.dropped("driver-1")):
        raise TrialError("the first driver was not waiting for the store when the second took over")
    site.network.heal("driver-1")
    second.finish()
    first.finish(status=1 if command.trains else 0)
    if command.trains:
        first.wait_for("another process took the folder over")
    return ""


CASES: dict[str, Callable[[Site, Command], str]] = {
    case.__name__.replace("_", "-"): case
    for case in (
        no_fault,
        slow_and_lossy,
        worker_returns_late,
        worker_without_store,
        worker_replaced,
        scheduler_killed,
        driver_superseded,
    )
}
