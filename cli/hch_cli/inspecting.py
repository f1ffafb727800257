"""Commands that tell about a run: evaluate, info, versions and verify."""

import json
from typing import Annotated, Any

import typer

from hch_cli.options import (
    FILTERS,
    READING,
    Json,
    Nprobe,
    Probe,
    RunArgument,
    Shortlist,
    TopK,
    pop_filters,
    with_options,
)
from hch_cli.terminal import show, table
from hch_core.errors import InputError
from hch_pipeline.options import pop_options
from hch_storage.sources.read_options import ReadOptions


@with_options(*FILTERS, *READING)
def evaluate(
    run: RunArgument,
    as_json: Json = False,
    queries: Annotated[
        str | None, typer.Option(metavar="FILE", help="Score with these queries, not the run's own.")
    ] = None,
    query_labels: Annotated[
        str | None, typer.Option(metavar="FILE", help="A file of those queries' labels.")
    ] = None,
    shortlist: Shortlist = None,
    rescore: Annotated[bool, typer.Option(help="Also score search with each kind of rescoring.")] = True,
    nprobe: Nprobe = None,
    probe: Probe = None,
    top_k: TopK = None,
    recall: Annotated[
        float | None,
        typer.Option(metavar="R", help="Only check a search for this recall against an exact search."),
    ] = None,
    **options: Any,
) -> None:
    """Score a run: mAP, precision, and recall of the true neighbours."""
    from hch_cli.summary import recall_summary, score_summary
    from hch_pipeline.operations.score import score_recall, score_run
    from hch_storage.folder.finding import finished_run

    filters = pop_filters(options)
    scoring = {"query-labels": query_labels, "shortlist": shortlist, "no-rescore": not rescore}
    scoring |= {"nprobe": nprobe, "probe": probe, "top-k": top_k}
    if recall is None and (flag := _first_given(filters | {"params": None})):
        raise InputError(f"--{flag} is for the check of a recall. Give --recall too.")
    if recall is not None and (flag := _first_given(scoring)):
        raise InputError(f"--{flag} is for the scores that --recall leaves out. Give only one.")
    with finished_run(run) as reader:
        reading = pop_options(ReadOptions, options)
        if recall is None:
            scores = score_run(
                reader, queries, query_labels, reading, shortlist, rescore, probe, top_k, nprobe
            )
            summary = score_summary(scores, reader.record.settings["preset"])
        else:
            scores = score_recall(reader, queries, reading, recall, filters)
            summary = recall_summary(scores)
    show(json.dumps(scores) if as_json else summary)


def _first_given(options: dict[str, Any]) -> str | None:
    return next((name for name, value in options.items() if value or value == ""), None)


def info(run: RunArgument, as_json: Json = False) -> None:
    """Show what a run or an ingested store holds, finished or not."""
    from hch_cli.summary import run_facts, run_summary
    from hch_storage.folder.finding import find_reader
    from hch_storage.objects.faults import storage_faults
    from hch_storage.objects.location import Location

    with storage_faults(location := Location(run)):
        reader = find_reader(location)
    show(json.dumps(run_facts(reader)) if as_json else run_summary(reader, run, with_settings=True))


def versions(run: RunArgument, as_json: Json = False) -> None:
    """List the versions that a run keeps, oldest first, with the scores of each one's training."""
    from hch_pipeline.operations.versions import version_facts
    from hch_storage.objects.location import Location

    facts = version_facts(Location(run))
    heading = "version", "time", "operation", "rows", "recall", "mAP", "training"
    show(json.dumps(facts) if as_json else table([heading, *map(_version_line, facts)]))


def _version_line(facts: dict[str, Any]) -> list[Any]:
    operation = facts["operation"] + (f" to {facts['restores']}" if facts["restores"] else "")
    scores = [(facts["scores"] or {}).get(name) for name in ("recall", "map")]
    shown = ["" if score is None else f"{score:.4f}" for score in scores]
    return [facts["version"], facts["time"], operation, f"{facts['rows']:,}", *shown, facts["training"] or ""]


def verify(run: RunArgument) -> None:
    """Check every object of a run's latest version against its checksum."""
    from hch_core.numerics.threads import on_threads
    from hch_storage.folder.copies import check_copy
    from hch_storage.folder.finding import finished_run
    from hch_storage.folder.verifying import verify as verified_objects

    with finished_run(run, trained=False) as reader:
        count = verified_objects(reader, on_threads())
        check_copy(reader)
    show(f"{reader.folder}: all {count:,} objects are intact.")
