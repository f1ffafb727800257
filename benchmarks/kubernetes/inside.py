"""The part of the trial that runs within its namespaces."""

import subprocess
import sys
import time
from pathlib import Path

from benchmarks.hosts.processes import TrialError
from benchmarks.kubernetes.isolation import settle_in
from benchmarks.kubernetes.node import Node
from benchmarks.kubernetes.site import Site
from benchmarks.kubernetes.steps import steps
from benchmarks.kubernetes.supplies import Supplies
from benchmarks.measuring import heading, line


def passed_steps(site: Site) -> int:
    """Each step builds on those before it, so the first that fails ends the trial."""
    heading("step", "outcome", "seconds")
    for number, (name, step) in enumerate(steps()):
        started = time.monotonic()
        try:
            line(name, step(site) or "holds", f"{time.monotonic() - started:.0f}")
        except (TrialError, subprocess.TimeoutExpired) as error:
            line(name, f"FAILED: {error}", f"{time.monotonic() - started:.0f}")
            described = site.node.try_kubectl("describe", "all", "--all-namespaces").stdout
            (site.node.folder / "described.txt").write_text(described)
            return number
    return len(list(steps()))


def main(folder: Path, supplies: Path) -> None:
    settle_in(folder)
    with Node(folder, Supplies(supplies)) as node:
        node.start()
        (site := Site(node)).start()
        (folder / "passed").write_text(str(passed_steps(site)))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
