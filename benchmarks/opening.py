"""`open_run` and a first query in a new process, from the disk and through S3's protocol.

The store is Ceph's, on loopback, behind a relay that counts the requests and holds each back for 20 ms.
"""

import argparse
import json
import os
import subprocess
import sys
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks import ceph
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


class _LateRelay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self) -> None:
        super().setup()
        self._store = HTTPConnection("127.0.0.1", self.server.store_port)  # type: ignore[attr-defined]

    def do_GET(self) -> None:
        start = time.monotonic()
        time.sleep(_DELAY)
        self._store.request(self.command, self.path, headers=dict(self.headers))
        answer = self._store.getresponse()
        body = answer.read()
        _served.append(Served(start, time.monotonic(), len(body)))
        self.send_response_only(answer.status)
        for name, value in answer.getheaders():
            is_chunked = name.lower() == "transfer-encoding"  # as a listing is; the body has been joined
            self.send_header(*(("Content-Length", str(len(body))) if is_chunked else (name, value)))
        self.end_headers()
        self.wfile.write(body)

    do_HEAD = do_GET


class _Relay(ThreadingHTTPServer):
    request_queue_size = 128
    store_port = 0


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
    with TemporaryDirectory() as folder, _Relay(("127.0.0.1", 0), _LateRelay) as relay:
        relay.store_port = ceph.free_port()
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        with ceph.gateway(Path(folder), "127.0.0.1", relay.store_port) as endpoint:
            bucket = ceph.new_bucket(endpoint, "opening")
            urls = [f"{bucket}/run", f"{bucket}/small"]
            for source, url in zip((run, small), urls, strict=True):
                ceph.owners_files(endpoint).put(str(source), url, recursive=True)
            env = ceph.keys_of("user") | {
                "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.server_port}",
                "AWS_EC2_METADATA_DISABLED": "true",
            }
            for what, options in (("from the store", {}), ("the same, recall 0.9", {"recall": 0.9})):
                report(what, python, [*urls, str(queries), json.dumps(options)], env)
        relay.shutdown()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("small", type=Path, help="a small run like it, which is searched first")
    parser.add_argument("queries", type=Path, help="an .npy file")
    parser.add_argument("--python", default=sys.executable, help="that of another installation")
    parser.add_argument("--local-only", action="store_true")
    main(**vars(parser.parse_args()))
