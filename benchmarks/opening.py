"""`open_run` and a first query in a new process, from the disk and through S3's protocol.

The store is a small server on loopback that answers GET for the run's own files, each 20 ms late.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

from benchmarks.measuring import MIB, heading, line

_DELAY = 0.02
_ROUNDS = 3
_SCRIPT = """
import json, sys, time, numpy, psutil
started = time.perf_counter()
from hch_storage import open_run
place, small, queries, options = sys.argv[1:]
query, options = numpy.float32(numpy.load(queries, mmap_mode="r")[0]), json.loads(options)
if small:  # it loads the kernels, and the store's client
    open_run(small).search(query, **options)
    started = time.perf_counter()
before = psutil.Process().memory_info().rss
run = open_run(place)
opened = time.monotonic()
run.search(query, **options)
after = psutil.Process().memory_info().rss
print(time.perf_counter() - started, after - before, after, opened)
"""


class Served(NamedTuple):
    start: float
    stop: float
    size: int


_served: list[Served] = []


class _LateRanges(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        start = time.monotonic()
        time.sleep(_DELAY)
        with Path(self.translate_path(self.path)).open("rb") as file:
            first, last = 0, os.fstat(file.fileno()).st_size - 1
            if wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
                first, last = map(int, wanted.groups())
            _served.append(Served(start, time.monotonic(), last + 1 - first))
            self.send_response_only(206 if wanted else 200)
            self.send_header("Content-Length", str(last + 1 - first))
            self.end_headers()
            self.connection.sendfile(file, first, last + 1 - first)


class _Store(ThreadingHTTPServer):
    request_queue_size = 128


def round_trips(requests: list[Served]) -> int:
    """The most requests of which each began after the one before had ended."""
    count, free = 0, 0.0
    for request in sorted(requests, key=lambda each: each.stop):
        if request.start >= free:
            count, free = count + 1, request.stop
    return count


def report(what: str, python: str, arguments: list[str], env: dict[str, str]) -> None:
    """The best round counts, so kernels are compiled and files are in the page cache."""
    command, rounds = [python, "-P", "-c", _SCRIPT, *arguments], []
    for _ in range(_ROUNDS):
        *figures, opened = map(float, subprocess.check_output(command, env=os.environ | env).split())
        rounds.append((*figures, [each for each in _served if each.start > opened]))
    seconds, grown, whole, requests = min(rounds)
    traffic = len(requests), f"{sum(each.size for each in requests) / MIB:.1f}", round_trips(requests)
    line(what, f"{seconds:.2f}", f"{grown / MIB:,.0f}", f"{whole / MIB:,.0f}", *map(str, traffic))


def main(run: Path, small: Path, queries: Path, python: str, local_only: bool) -> None:
    heading(
        "first query", "seconds", "MiB more", "MiB in all", "requests once open", "their MiB", "round trips"
    )
    report("imports and kernels included", python, [str(run), "", str(queries), "{}"], {})
    report("from the disk", python, [str(run), str(small), str(queries), "{}"], {})
    if local_only:
        return
    root = Path(os.path.commonpath([run.resolve(), small.resolve()]))
    with _Store(("127.0.0.1", 0), partial(_LateRanges, directory=str(root.parent))) as store:
        threading.Thread(target=store.serve_forever, daemon=True).start()
        env = dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "unused")
        env |= {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{store.server_port}",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        urls = [f"s3://{each.resolve().relative_to(root.parent)}" for each in (run, small)]
        for what, options in (("from the store", {}), ("the same, recall 0.9", {"recall": 0.9})):
            report(what, python, [*urls, str(queries), json.dumps(options)], env)
        store.shutdown()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("small", type=Path, help="a small run like it, which is searched first")
    parser.add_argument("queries", type=Path, help="an .npy file")
    parser.add_argument("--python", default=sys.executable, help="that of another installation")
    parser.add_argument("--local-only", action="store_true")
    main(**vars(parser.parse_args()))
