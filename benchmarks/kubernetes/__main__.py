import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from benchmarks import ceph, kubernetes
from benchmarks.kubernetes.isolation import run_isolated
from benchmarks.kubernetes.steps import steps
from benchmarks.kubernetes.supplies import PROGRAMS, ROOT, Supplies

_MOST_SECONDS = 3600


def main(work: Path, keep_image: bool) -> None:
    if missing := [name for name in (*PROGRAMS, *ceph.PROGRAMS) if not shutil.which(name)]:
        sys.exit(f"{', '.join(missing)}: not found. docs/kubernetes.md names the packages to install.")
    if os.geteuid():
        sys.exit("Making namespaces and cgroups needs root.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    supplies = Supplies(work.resolve() / "supplies")
    supplies.fetch()
    supplies.build(keep_image)
    folder = Path(tempfile.mkdtemp(dir=work.resolve()))
    env = {"PATH": f"{supplies.path}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT), "HOME": str(folder)}
    inside = [sys.executable, "-m", "benchmarks.kubernetes.inside", str(folder), str(supplies.folder)]
    with suppress(subprocess.TimeoutExpired):
        run_isolated(inside, env | {"AWS_EC2_METADATA_DISABLED": "true"}, _MOST_SECONDS)
    passed = int((folder / "passed").read_text()) if (folder / "passed").exists() else 0
    if failed := len(list(steps())) - passed:
        shutil.rmtree(folder / "var/lib", ignore_errors=True)
        print(f"\nThe logs are in {folder}. The steps after a failed one count as failed.")
    else:
        shutil.rmtree(folder)
    print(f"\n{passed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=kubernetes.__doc__)
    parser.add_argument(
        "work", type=Path, help="a folder for the programs and images, and after a failure the logs"
    )
    parser.add_argument("--keep-image", action="store_true", help="use the image that the last trial built")
    main(**vars(parser.parse_args()))
