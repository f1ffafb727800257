"""Processes that write to a log, and bounded waits for them."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

_PATIENCE = 600  # seconds
_INHERITED = ("PATH", "PYTHONPATH", "NUMBA_CACHE_DIR", "LANG")


class TrialError(Exception):
    """Something did not happen as it should."""


def wait_until(
    condition: Callable[[], object], what: str, seconds: float = _PATIENCE, pause: float = 0.02
) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TrialError(f"waited {seconds} s for {what}")
        time.sleep(pause)


class Process:
    """It has a process group of its own, which ends with the `with` block."""

    def __init__(self, command: Sequence[str], logs: Path, env: dict[str, str]) -> None:
        env = {name: os.environ[name] for name in _INHERITED if name in os.environ} | env
        with tempfile.NamedTemporaryFile(dir=logs, suffix=".log", delete=False) as log:
            self.log = Path(log.name)
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=env, start_new_session=True
            )

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def said(self, text: str) -> bool:
        return text in self.log.read_text(errors="replace")

    def wait_for(self, text: str) -> None:
        wait_until(lambda: self.said(text) or not self.is_running, f"{text!r} in {self.log}")
        if not self.said(text):
            raise TrialError(f"{self.log} ends without {text!r}")

    def finish(self, status: int = 0) -> None:
        wait_until(lambda: not self.is_running, f"the end of {self.log}")
        if self._process.returncode != status:
            raise TrialError(f"{self.log}: status {self._process.returncode}, and not {status}")

    def kill(self) -> None:
        if self.is_running:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
