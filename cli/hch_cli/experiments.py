"""Commands for researchers: compare, sweep and report."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hch_cli.options import COMPUTE, EVALUATION, METHOD, READING, Json, SourceArgument, TopK, with_options
from hch_cli.terminal import progress, show, table

if TYPE_CHECKING:
    from hch_pipeline.reports.page import Report
    from hch_pipeline.reports.tables import Table

Out = Annotated[str, typer.Option(metavar="DIR", help="The experiment's folder or URL.")]
Restart = Annotated[
    bool, typer.Option("--overwrite", help="Discard the experiment in --out, and start again.")
]
MaxQueries = Annotated[int | None, typer.Option(min=1, metavar="N", help="Score the first N queries only.")]


@with_options(*EVALUATION, *COMPUTE, *READING)
def compare(
    source: SourceArgument,
    out: Out,
    methods: Annotated[
        str | None,
        typer.Option(
            help="Presets, baselines and your own package.Class, with commas. A name may carry settings: "
            "semantic:use_labels=true.",
            show_default="all",
        ),
    ] = None,
    bits: Annotated[
        str | None, typer.Option(help="Code lengths, with commas.", show_default="8,16,24,32,48,64")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many seeds.", show_default="3")
    ] = None,
    metric: Annotated[
        str | None, typer.Option(help="cosine or euclidean, for every method and the true neighbours.")
    ] = None,
    max_queries: MaxQueries = None,
    top_k: TopK = None,
    as_json: Json = False,
    prefect: Annotated[bool, typer.Option("--prefect", help="Run as a Prefect flow.")] = False,
    overwrite: Restart = False,
    **options: Any,
) -> None:
    """Compare HCH with other hashing methods, in tables and a report. Run it again to resume."""
    from hch_pipeline.experiments.compare import Comparison
    from hch_pipeline.reports.comparison import FAILURES, comparison_report
    from hch_pipeline.reports.measures import SCORES

    options |= dict(
        methods=methods, bits=bits, seeds=seeds, metric=metric, max_queries=max_queries, top_k=top_k
    )
    with progress() as shown:
        comparison = Comparison.of(source, out, overwrite, **options)
        if prefect:
            from hch_flows.compare import run_as_flow

            results = run_as_flow(comparison, shown)
        else:
            results = comparison.run(shown)
    if as_json:
        show(json.dumps(results["cells"]))
        return
    report = comparison_report(results)
    _show_report(report, [each for each in report.tables if each.title in (*SCORES.values(), FAILURES)], out)


@with_options(*METHOD.values(), *EVALUATION, *COMPUTE, *READING)
def sweep(
    source: SourceArgument,
    out: Out,
    grid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SETTING=VALUES",
            help="A list, as in beta=0,0.1, or decades, as in alpha=1e-3..1e3. Repeat it for each setting.",
            show_default="alpha, beta and lambda, each 1e-3..1e3; or compact's cells",
        ),
    ] = None,
    max_queries: MaxQueries = None,
    as_json: Json = False,
    overwrite: Restart = False,
    **options: Any,
) -> None:
    """Try a grid of settings, and pick the best on held-out training rows. Run it again to resume."""
    from hch_pipeline.experiments.sweep import Sweep
    from hch_pipeline.reports.sensitivity import sweep_report

    with progress() as shown:
        results = Sweep.of(source, out, overwrite, grid, max_queries, **options).run(shown)
    if as_json:
        show(json.dumps({"best": results["best"], "cells": results["cells"]}))
        return
    report = sweep_report(results)
    _show_report(report, report.tables[:1], out)


def report(
    folder: Annotated[str, typer.Argument(metavar="RUN", help="A run, or the --out of compare or sweep.")],
    out: Annotated[
        str | None, typer.Option(metavar="PAGE.html", help="The page.", show_default="RUN/report.html")
    ] = None,
) -> None:
    """Write a web page that works offline, with its figures beside it as PDF, PNG and SVG."""
    from hch_pipeline.experiments.reporting import write_report
    from hch_storage.objects.location import Location

    show(str(write_report(Location(folder), Location(out) if out else None)))


def _show_report(report: "Report", tables: list["Table"], out: str) -> None:
    from hch_pipeline.reports.publishing import PAGE
    from hch_storage.objects.location import Location

    blocks = [table([[each.title, *each.header[1:]], *each.rows]) for each in tables]
    show("\n\n".join([*blocks, table([*report.facts.items(), ("Report", Location(out) / PAGE)])]))
