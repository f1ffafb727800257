"""Commands that write a run: train and ingest."""

from dataclasses import replace
from typing import Annotated, Any

import typer

from hch_cli.options import (
    COMPUTE,
    EVALUATION,
    GUARDS,
    METADATA,
    METHOD,
    READING,
    SEARCH_DATA,
    TYPES,
    Overwrite,
    Prefect,
    SourceArgument,
    with_options,
)
from hch_cli.terminal import progress, show
from hch_pipeline.options import Request


@with_options(*EVALUATION, *COMPUTE, *READING, *METHOD.values(), *SEARCH_DATA, *GUARDS)
def train(
    source: SourceArgument,
    out: Annotated[str, typer.Option(metavar="RUN", help="The run's folder or URL.")],
    prefect: Prefect = False,
    overwrite: Overwrite = False,
    keep_changes: Annotated[
        bool, typer.Option("--keep-changes", help="With --overwrite, carry over what was added and removed.")
    ] = False,
    keep: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Trainings that stay, for `hch rollback`.", show_default="2"),
    ] = None,
    **options: Any,
) -> None:
    """Learn codes for a source's rows, and score them. Run it again to resume."""
    _build(_request(source, out, overwrite, options | {"keep_changes": keep_changes, "keep": keep}), prefect)


@with_options(METADATA, TYPES, *EVALUATION, *COMPUTE, *READING)
def ingest(
    source: SourceArgument,
    out: Annotated[str, typer.Option(metavar="STORE", help="The store's folder or URL.")],
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Check a source and store it as Zarr, to train from more than once."""
    _build(replace(_request(source, out, overwrite, options), method=None))


def _request(source: str, out: str, overwrite: bool, options: dict[str, Any]) -> Request:
    options["metadata"] = ",".join(options["metadata"] or ())
    return Request.of(source, out, overwrite, **options)


def _build(request: Request, prefect: bool = False) -> None:
    from hch_cli.summary import run_summary
    from hch_pipeline.inputs.checked import CheckedRequest
    from hch_pipeline.training import run_stages

    with progress() as shown:
        checked = CheckedRequest(request)
        if prefect:
            from hch_flows.training import run_as_flow

            reader = run_as_flow(checked, shown)
        else:
            reader = run_stages(checked, shown)
    show(run_summary(reader, request.out))
