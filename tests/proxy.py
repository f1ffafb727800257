"""A proxy on loopback, in front of an S3 server, that fails on demand."""

import re
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

CODES = {403: "AccessDenied", 500: "InternalError", 501: "NotImplemented", 503: "ServiceUnavailable"}
HANG_UP = 0
REFUSED_KEYS = 200  # how S3 answers a bulk delete that it does not allow


@dataclass
class Fault:
    status: int
    method: str
    pattern: str  # sought in the request's path and headers
    after: int  # so many matching requests pass first
    times: float
    applied: bool  # the server gets the request, and only its answer is lost


@dataclass
class Proxy:
    url: str = ""
    faults: list = field(default_factory=list)
    struck: int = 0

    def fail(self, status, method="", pattern="", after=0, times=float("inf"), applied=False):
        self.faults.append(Fault(status, method, pattern, after, times, applied))

    def allow_only(self, folder):
        """As a policy whose resource, and whose condition on `s3:prefix`, are both `folder/*`."""
        self.fail(
            403, pattern=rf"\A(?!/[^/?]+/team/{folder}/|\S*prefix=team(/|%2F){folder}(/|%2F)|\S*\?delete)"
        )

    def recover(self):
        self.faults = []

    def fault_for(self, method, request):
        for fault in self.faults:
            if fault.method in ("", method) and re.search(fault.pattern, request, re.IGNORECASE):
                fault.after -= 1
                if -fault.times <= fault.after < 0:
                    self.struck += 1
                    return fault
        return None


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.proxy.fault_for(self.command, f"{self.path}\n{self.headers}")
        if not fault or fault.applied:
            with closing(HTTPConnection(self.server.upstream)) as upstream:
                headers = {name: value for name, value in self.headers.items() if name != "Expect"}
                upstream.request(self.command, self.path, body, headers)
                response = upstream.getresponse()
                answer = response.status, response.getheaders(), response.read()
        if not fault:
            self.answer(*answer)
        elif fault.status == HANG_UP:
            self.close_connection = True
        else:
            error = f"<Error><Code>{CODES.get(fault.status, CODES[403])}</Code><Message>No</Message></Error>"
            text = f"<DeleteResult>{error}</DeleteResult>" if fault.status == REFUSED_KEYS else error
            self.answer(fault.status, [("Content-Length", len(text))], text.encode())

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            is_chunked = name == "Transfer-Encoding"  # and already joined
            self.send_header(*("Content-Length", len(body)) if is_chunked else (name, value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


@contextmanager
def faulty_proxy(upstream):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.upstream = upstream.removeprefix("http://")
        server.proxy = Proxy(f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.proxy
        finally:
            server.shutdown()
