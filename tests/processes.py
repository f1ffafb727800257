"""Real processes for tests: the `hch` command, servers on loopback, and waiting for them."""

import gc
import io
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest import mock

from hch_cli.main import main
from hch_pipeline.progress import log

BIN = Path(sys.executable).parent


def hch(*arguments, status=0, env=None, cwd=None):
    """Run the command to its end, and check its exit status."""
    command = [BIN / "hch", *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | (env or {}), cwd=cwd, timeout=600
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr or "--debug" in command, done.stderr
    return done


def hch_here(*arguments, status=0, cwd="."):
    """As `hch`, but in this process, which spares the seconds of starting one."""
    out, err, ended = io.StringIO(), io.StringIO(), 0
    with ExitStack() as stack:
        for context in (
            chdir(cwd),
            redirect_stdout(out),
            redirect_stderr(err),
            mock.patch("sys.argv", ["hch", *map(str, arguments)]),
            mock.patch.multiple(log, handlers=[], propagate=True),
        ):
            stack.enter_context(context)
        stack.callback(log.setLevel, log.level)
        stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        stack.callback(gc.unfreeze)
        try:
            main()
        except SystemExit as stop:
            ended = stop.code
    assert ended == status, err.getvalue()
    return subprocess.CompletedProcess(arguments, ended, out.getvalue(), err.getvalue())


@contextmanager
def running(program, *arguments, env=None, **popen):
    """A program of this environment in a process group of its own, which ends with the block."""
    popen = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "text": True} | popen
    command = [BIN / program, *map(str, arguments)]
    with subprocess.Popen(command, env=os.environ | (env or {}), start_new_session=True, **popen) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, seconds=120, every=0.02):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(every)
    return value
