"""The Prefect server that a command talks to: the configured one, or one of its own on loopback."""

import logging
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import httpx
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import get_current_settings, temporary_settings

from hch_core.errors import InputError, ResourceError
from hch_pipeline.progress import log
from hch_storage.objects.location import redact

_LOOPBACK = "127.0.0.1"
_START_SECONDS = 300
_FLUSH_SECONDS = 10


@contextmanager
def prefect_session() -> Iterator[None]:
    """Call flows in this block. The command does the talking: Prefect prints nothing of its own."""
    with api_server(temporary=True), _console_silenced():
        try:
            yield
        finally:
            EventsWorker.drain_all(_FLUSH_SECONDS)
            APILogWorker.drain_all(_FLUSH_SECONDS)


@contextmanager
def api_server(temporary: bool) -> Iterator[str]:
    """The URL of an API that answers. A lasting server of our own has the UI and the user's database."""
    settings = get_current_settings()
    if settings.api.url:
        _check_answers(settings.api.url)
        yield settings.api.url
        return
    log.info(f"Starting a {'temporary ' * temporary}Prefect server, since PREFECT_API_URL is not set")
    with (
        _own_server(0 if temporary else settings.server.api.port, temporary) as url,
        temporary_settings({"api.url": url}),
    ):
        yield url


def server_answers() -> bool:
    with get_client(sync_client=True) as client:
        return not client.api_healthcheck()


def _check_answers(url: str) -> None:
    with get_client(sync_client=True) as client:
        if fault := client.api_healthcheck():
            raise ResourceError(
                redact(f"{url}: no Prefect server answers ({fault}). ")
                + "Start it, or unset PREFECT_API_URL, and run the same command again."
            )


@contextmanager
def _own_server(port: int, temporary: bool) -> Iterator[str]:
    """The port is bound here, so two commands cannot race for it, and requests queue until it is served."""
    os.environ["no_proxy"] = f"{_LOOPBACK},{os.environ.get('no_proxy', os.environ.get('NO_PROXY', ''))}"
    with ExitStack() as stack:
        output = stack.enter_context(tempfile.TemporaryFile("w+"))
        with _listener(port) as listener:
            url, descriptor = f"http://{_LOOPBACK}:{listener.getsockname()[1]}/api", listener.fileno()
            kind = "temporary" if temporary else "lasting"
            ui = {"PREFECT_SERVER_UI_API_URL": url, "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false"}
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "hch_flows.server_process", str(descriptor), kind],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                pass_fds=[descriptor],
                env=ui | os.environ,
                start_new_session=True,  # it must outlast a Ctrl-C, to hear how the flow ended
            )
            stack.enter_context(process)
        try:
            httpx.get(f"{url}/health", timeout=_START_SECONDS).raise_for_status()
        except httpx.HTTPError as error:
            output.seek(0)
            cause = output.read().strip().rpartition("\n")[2] or error
            raise ResourceError(f"The Prefect server did not start: {cause}") from error
        yield url


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as error:
        raise InputError(
            f"{_LOOPBACK}:{port}: cannot start a Prefect server there ({error.strerror}). If one is running, "
            f"set PREFECT_API_URL to http://{_LOOPBACK}:{port}/api; else set PREFECT_SERVER_API_PORT."
        ) from error


@contextmanager
def _console_silenced() -> Iterator[None]:
    """Records still reach the API, through handlers of their own."""
    with ExitStack() as stack:
        for handler in logging.getLogger().handlers:
            if handler.name == "console":
                stack.callback(handler.setLevel, handler.level)
                handler.setLevel(logging.CRITICAL + 1)
        yield
