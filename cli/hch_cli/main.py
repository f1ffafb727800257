"""The command's entry point: its subcommands, and how it ends."""

import gc
import io
import os
import signal
import sys

import typer

from hch_cli import changing, experiments, inspecting, querying, searching, serving, training
from hch_cli.terminal import log_to_stderr, tell
from hch_core.errors import InputError, ResourceError

_COMMANDS = (
    training.train,
    training.ingest,
    changing.add,
    changing.remove,
    changing.vacuum,
    searching.search,
    querying.encode,
    querying.export,
    inspecting.evaluate,
    inspecting.info,
    inspecting.verify,
    *experiments.COMMANDS,
    *serving.COMMANDS,
)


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
    """Learn short binary codes for float vectors, and search them.

    Try: hch train digits --out runs/digits
    """


def main() -> None:
    """Exits with 2 for bad input, 130 when interrupted, and 1 for any other fault."""
    app = typer.Typer(
        callback=_about,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in _COMMANDS:
        app.command()(command)
    debug = "--debug" in sys.argv
    log_to_stderr()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # ids may hold what the locale lacks
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as cleanly as on Ctrl-C
    try:
        app([word for word in sys.argv[1:] if word != "--debug"], prog_name="hch")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        sys.exit(_report(error, debug))
    finally:
        gc.freeze()  # else Python spends half a second collecting on its way out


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
