"""Commands that change a finished run: sync, add, update, remove, vacuum, index and rollback."""

from typing import Annotated, Any

import typer

from hch_cli.options import (
    COMPUTE,
    CONDITION,
    EMBEDDING,
    GUARDS,
    LISTS,
    METADATA,
    READING,
    TYPES,
    Ids,
    RunArgument,
    SourceArgument,
    once,
    pop_condition,
    with_options,
)
from hch_cli.terminal import progress, show


@with_options(EMBEDDING, *GUARDS, *COMPUTE, *READING)
def sync(
    run: RunArgument,
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help="By default the one that the run last read.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only tell what would change.")] = False,
    labels: Annotated[str | None, typer.Option(metavar="FILE", help="A file of the source's labels.")] = None,
    ids: Ids = None,
    **options: Any,
) -> None:
    """Bring a run up to date with its source, without training. Only new and changed files are read."""
    from hch_pipeline.operations.sync import SyncRequest, sync_run

    request = SyncRequest.of(run, source, options | {"labels": labels, "ids": ids})
    with progress("Interrupted. The run is as it was; the same command resumes.") as shown:
        done = sync_run(request, shown, dry_run)
    counts = f"{done.counts.added:,} added, {done.counts.changed:,} changed, {done.counts.removed:,} removed"
    if dry_run:
        show(f"A sync would leave {done.counts.rows:,} rows in {request.run}: {counts}.")
    elif done.now is done.before:
        show(f"{request.run} is up to date with its source: {counts}.")
    else:
        show(
            f"Version {done.now.manifest.version} of {request.run} holds {done.counts.rows:,} rows: {counts}."
        )


@with_options(METADATA, TYPES, *READING)
def update(
    run: RunArgument,
    table: Annotated[str, typer.Argument(metavar="TABLE", help="Ids and metadata, in any format of tables.")],
    **options: Any,
) -> None:
    """Set the metadata of rows by their ids, all or nothing. A column that the run lacks is added."""
    import hch_pipeline
    from hch_storage.objects.location import Location

    done = hch_pipeline.update(run, table, **options | {"metadata": ",".join(options["metadata"] or ())})
    unknown = f" {done.unknown:,} of the ids were unknown." if done.unknown else ""
    show(f"Updated {done.updated:,} of the {done.rows:,} rows of {Location(run)}.{unknown}")


@with_options(METADATA, TYPES, *READING)
def add(
    run: RunArgument,
    source: SourceArgument,
    labels: Annotated[
        str | None, typer.Option(metavar="FILE", help="A file of the new rows' labels.")
    ] = None,
    ids: Ids = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Remove the rows that have the same ids.")
    ] = False,
    **options: Any,
) -> None:
    """Encode new rows and append them to a run, all or nothing, without training again."""
    import hch_pipeline
    from hch_storage.objects.location import Location

    options["metadata"] = ",".join(options["metadata"] or ())
    done = hch_pipeline.add(run, source, replace=replace, labels=labels, ids=ids, **options)
    replaced = f" They replaced {done.replaced:,}." if replace else ""
    show(f"Added {done.added:,} row(s) to {Location(run)}, which now holds {done.rows:,}.{replaced}")


@with_options(*CONDITION, *READING)
def remove(
    run: RunArgument,
    ids: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="The ids: one to a line, or in any input format.")
    ] = None,
    **options: Any,
) -> None:
    """Remove rows by their ids or by a condition, all or nothing. Their bytes stay until `hch vacuum`."""
    import hch_pipeline
    from hch_storage.objects.location import Location

    condition = pop_condition(options)
    done = hch_pipeline.remove(run, once("--ids", ids), **condition, **options)
    unknown = f" {done.unknown:,} of the ids were unknown." if done.unknown else ""
    show(f"Removed {done.removed:,} row(s) from {Location(run)}, which now holds {done.rows:,}.{unknown}")


def vacuum(run: RunArgument) -> None:
    """Erase a run's removed rows, and the earlier versions that hold them. Ids and results stay the same."""
    import hch_pipeline
    from hch_storage.objects.location import Location

    done = hch_pipeline.vacuum(run)
    show(f"Erased {done.erased:,} removed row(s) from {Location(run)}, which holds {done.rows:,}.")


@with_options(LISTS, *COMPUTE)
def index(
    run: RunArgument,
    spill: Annotated[
        bool | None, typer.Option(help="Keep each row in two lists, or in one.", show_default="as before")
    ] = None,
    **options: Any,
) -> None:
    """Build a run's index where it is missing or damaged, and measure what each --recall takes."""
    from hch_pipeline.operations.index import index_run
    from hch_pipeline.options import Compute, pop_options
    from hch_storage.objects.location import Location

    location, no_spill = Location(run), None if spill is None else not spill
    with progress("Interrupted. The run is as it was.") as shown:
        done = index_run(location, options["lists"], no_spill, pop_options(Compute, options), shown)
    if not done.built:
        show(f"{location} is up to date, and needs nothing built.")
    elif done.lists:
        show(f"Indexed the {done.rows:,} rows of {location} in {done.lists:,} lists.")
    else:
        show(f"Measured what each --recall takes in {location}. Its codes need no index.")


def rollback(
    run: RunArgument,
    to: Annotated[int, typer.Option(min=1, metavar="N", help="The version, as `hch versions` lists them.")],
    undo_changes: Annotated[
        bool, typer.Option("--undo-changes", help="Restore it exactly, so that rows removed since come back.")
    ] = False,
) -> None:
    """Make a new version from an earlier one. Rows that were added or removed since stay so."""
    import hch_pipeline
    from hch_storage.objects.location import Location

    done = hch_pipeline.rollback(run, to, undo_changes=undo_changes)
    changes = "Any later sync or dedup is undone; later adds, updates and removals are kept"
    if undo_changes:
        changes = f"{done.restored:,} removed row(s) came back"
    made = f"as version {done.version}, which holds {done.rows:,} rows"
    show(f"Rolled {Location(run)} back to version {to}, {made}. {changes}.")
