"""The command that serves the Prefect deployments."""

import json
from typing import Annotated, Any

import typer

from hch_core.errors import InputError


def serve(
    param: Annotated[
        list[str] | None,
        typer.Option("-p", "--param", metavar="NAME=VALUE", help="A parameter of train-place; repeatable."),
    ] = None,
    cron: Annotated[
        str | None,
        typer.Option(
            metavar="CRON", help="The schedule, in UTC.", show_default="weekly, or nightly with --sync"
        ),
    ] = None,
    sync: Annotated[
        bool, typer.Option("--sync", help="Schedule the nightly hch/sync, and not hch/train-place.")
    ] = False,
) -> None:
    """Run the schedule of trainings and syncs, until stopped. It serves no searches.

    It offers Prefect the deployments hch/train-place, hch/sync and hch/train.
    Without PREFECT_API_URL, this also starts a Prefect server with its UI, on loopback.
    """
    parameters = dict(map(_assignment, param or []))

    from hch_flows import deployments

    deployments.serve(parameters, cron, "sync" if sync else "train-place")


def _assignment(text: str) -> tuple[str, Any]:
    """As `prefect deployment run -p` reads it: the value is JSON, or else text."""
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--param is {text!r}. Give NAME=VALUE, such as bits=32.")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value
