"""The command's entry point: its subcommands, and how it ends."""

import gc
import io
import os
import signal
import sys
import threading
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from hch_cli import changing, duplicates, experiments, inspecting, querying, searching, serving, training
from hch_cli.options import Command
from hch_cli.terminal import log_to_stderr, tell
from hch_core.errors import InputError, ResourceError

_COMMANDS: dict[str, tuple[Command, ...]] = {
    "Learn": (training.train, training.ingest),
    "Search and export": (searching.search, duplicates.dedup, querying.encode, querying.export),
    "Keep up to date": (
        changing.sync,
        serving.serve,
        changing.add,
        changing.update,
        changing.remove,
        changing.vacuum,
        changing.index,
        changing.rollback,
    ),
    "Inspect": (inspecting.info, inspecting.versions, inspecting.evaluate, inspecting.verify),
    "Experiment": (experiments.compare, experiments.sweep, experiments.report),
}


class _PlainFlags:
    """Typer would show `<bool>` after each flag, as if it took a value."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class _Command(_PlainFlags, TyperCommand):
    pass


class _Group(_PlainFlags, TyperGroup):
    pass


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"hch {version('hch')}")
        raise typer.Exit


def _about(
    debug: bool = typer.Option(False, "--debug", help="Show tracebacks."),
    version: bool = typer.Option(
        False, "--version", help="Show the version.", callback=_show_version, is_eager=True
    ),
) -> None:
    """Turn float vectors into short codes, search them, keep them up to date, and remove duplicates.

    Try: hch train digits --out runs/digits --preset compact
    """


def application() -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        callback=_about,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for group, commands in _COMMANDS.items():
        for command in commands:
            app.command(cls=_Command, rich_help_panel=group)(command)
    return app


def main() -> None:
    """Exits with 2 for bad input, 130 when interrupted, and 1 for any other fault."""
    debug = "--debug" in sys.argv
    log_to_stderr()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # ids may hold what the locale lacks
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as cleanly as on Ctrl-C
    sys.unraisablehook = _interrupt_again
    try:
        application()([word for word in sys.argv[1:] if word != "--debug"], prog_name="hch")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        sys.exit(_report(error, debug))
    finally:
        gc.freeze()  # else Python spends half a second collecting on its way out


def _interrupt_again(lost: Any) -> None:
    """Python drops an interrupt that strikes in a finalizer, or in Dask's callback of the collector."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    else:
        sys.__unraisablehook__(lost)


def _report(error: Exception, debug: bool) -> int:
    import traceback

    from hch_storage.objects.location import redact

    if debug:
        tell(redact("".join(traceback.format_exception(error))))
    elif isinstance(error, InputError | ResourceError):
        tell(redact(f"Error: {error}"))
    else:
        tell(redact(f"Error: {type(error).__name__}: {error}. Run again with --debug for the traceback."))
    return 2 if isinstance(error, InputError) else 1
