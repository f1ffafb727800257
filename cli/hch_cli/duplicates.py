"""The command `hch dedup`."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hch_cli.options import (
    DEDUP_COMPUTE,
    FILTERS,
    READING,
    WORK,
    Json,
    Prefect,
    RunArgument,
    pop_filters,
    with_options,
)
from hch_cli.terminal import progress, show, table, tell
from hch_pipeline.duplicates.request import DEFAULT_RECALL, DedupRequest

if TYPE_CHECKING:
    from hch_pipeline.operations.dedup import Deduplicated

_BAR_WIDTH = 30
_EXAMPLE_WIDTH = 100


@with_options(*FILTERS, *DEDUP_COMPUTE, WORK, *READING)
def dedup(
    run: RunArgument,
    within: Annotated[
        float | None,
        typer.Option(
            metavar="D", help="The greatest distance between duplicates. Leave it out to choose one."
        ),
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A .parquet, .csv or .jsonl file; without --within, a .png plot."),
    ] = None,
    prefer: Annotated[
        str,
        typer.Option(
            metavar="WHICH",
            help="The row that stays: first, last, or that with the highest value in a column.",
        ),
    ] = "first",
    against: Annotated[
        str | None,
        typer.Option(metavar="OTHER", help="Drop the rows that have a duplicate in this run or file."),
    ] = None,
    apply: Annotated[bool, typer.Option("--apply", help="Remove the dropped rows, as one version.")] = False,
    recall: Annotated[
        float, typer.Option(metavar="R", help="Find this share of the true pairs.")
    ] = DEFAULT_RECALL,
    as_json: Json = False,
    prefect: Prefect = False,
    **options: Any,
) -> None:
    """Find near-duplicates among a run's rows, or between them and other rows, and remove them."""
    options |= pop_filters(options) | dict(prefer=prefer, against=against, apply=apply, recall=recall)
    request = DedupRequest.of(run=run, within=within, out=out, **options)

    from hch_pipeline.operations.dedup import Dedup

    with progress() as shown:
        opened = Dedup(request)
        if prefect:
            from hch_flows.duplicates import run_as_flow

            done = run_as_flow(opened, shown)
        else:
            done = opened.run(shown)
    if as_json:
        show(json.dumps(done._asdict(), indent=2, default=str))
    else:
        show(_guide(done) if within is None else _summary(done, apply))
    if opened.target:
        tell(f"Wrote {opened.target}")


def _summary(done: "Deduplicated", is_applied: bool) -> str:
    found = "not measured: no row of the sample has a duplicate"
    if done.recall is not None:
        found = f"{done.recall:.4f} of the true pairs"
    if done.recall_error:
        found += f", give or take {done.recall_error:.4f}"
    fate = f"removed; the run is at version {done.version}" if is_applied else "--apply removes them"
    return table(
        [
            ("Rows", f"{done.rows:,}"),
            ("Groups", f"{done.groups:,}"),
            ("Dropped" if is_applied else "To drop", f"{done.dropped:,} ({fate})" if done.dropped else "0"),
            ("Found", found),
        ]
    )


def _guide(done: "Deduplicated") -> str:
    lines = [f"Of {done.rows:,} rows, each distance would drop about:", ""]
    shares = [each["dropped"] / max(done.rows, 1) for each in done.distances]
    rows = [
        (f"{each['within']:g}", f"{each['dropped']:,}", f"{share:.1%}", "#" * round(_BAR_WIDTH * share))
        for each, share in zip(done.distances, shares, strict=True)
    ]
    lines.append(table([("--within", "rows", "share", ""), *rows]))
    for each in (each for each in done.distances if each["examples"]):
        lines += ["", f"Among the farthest pairs within {each['within']:g}:"]
        for pair in each["examples"]:
            named = (f"{pair['distance']:.3g}", _line(pair["row"])), ("", _line(pair["duplicate_of"]))
            lines += [f"  {distance:<9}{text}" for distance, text in named]
    return "\n".join(lines)


def _line(row: dict[str, Any]) -> str:
    return table([[value for value in row.values() if value is not None]])[:_EXAMPLE_WIDTH]
