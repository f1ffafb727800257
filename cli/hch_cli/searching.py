"""The command `hch search`."""

from itertools import chain
from typing import Annotated, Any, Literal

import typer

from hch_cli.options import (
    FILTERS,
    RANKING,
    READING,
    SEARCH_COMPUTE,
    WORK,
    Nprobe,
    Prefect,
    Probe,
    RunArgument,
    Shortlist,
    option,
    pop_filters,
    with_options,
)
from hch_cli.terminal import progress, show, table, tell
from hch_core.errors import InputError
from hch_pipeline.searching.request import SearchRequest

_WITHIN = option("within", float, "Find every row so near, or up to -k of them.", "Filters", metavar="D")
_GROUP_BY = option(
    "group_by", str, "Give the best row of each of the k best groups.", "Filters", metavar="COLUMN"
)
_DIFFERENT = option(
    "different",
    str,
    "With --self, leave out the rows that share the query's value.",
    "Filters",
    metavar="COLUMN",
)


@with_options(*FILTERS, _WITHIN, _GROUP_BY, _DIFFERENT, *SEARCH_COMPUTE, WORK, *READING)
def search(
    run: RunArgument,
    queries: Annotated[
        str | None, typer.Argument(metavar="[QUERIES]", help="Float vectors, in any format.")
    ] = None,
    k: Annotated[
        int | None,
        typer.Option("-k", "--k", min=1, metavar="N", help="Results per query.", show_default="10"),
    ] = None,
    recall: Annotated[
        float | None,
        typer.Option(metavar="R", help="Find this share of the true neighbours, such as 0.95."),
    ] = None,
    like: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="Use the stored row of this id as a query; repeatable."),
    ] = None,
    each_row: Annotated[bool, typer.Option("--self", help="Use every stored row as a query.")] = False,
    radius: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="N", help="All rows within this Hamming distance.", rich_help_panel=RANKING
        ),
    ] = None,
    rescore: Annotated[
        Literal["decoder", "fine", "exact"] | None,
        typer.Option(help="Rank a shortlist by decoded vectors, by fine codes, or by the stored vectors."),
    ] = None,
    shortlist: Shortlist = None,
    nprobe: Nprobe = None,
    probe: Probe = None,
    out: Annotated[
        str | None, typer.Option(metavar="HITS", help="A .npz, .csv, .jsonl or .parquet file.")
    ] = None,
    ids: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A file of the queries' ids, in their order.",
            rich_help_panel="Reading files",
        ),
    ] = None,
    prefect: Prefect = False,
    **options: Any,
) -> None:
    """Find the rows nearest to each query. With --workers or --scheduler, the work is shared on Dask."""
    options |= dict(k=k, radius=radius, rescore=rescore, shortlist=shortlist, ids=ids)
    options |= dict(probe=probe, nprobe=nprobe, recall=recall)
    options |= pop_filters(options)
    request = SearchRequest.of(run=run, queries=queries, like=like, each_row=each_row, **options)
    if prefect and not out:
        raise InputError("--prefect writes the hits to a file. Give --out too.")

    from hch_pipeline.operations.search import Search
    from hch_storage.outputs.table_files import table_rows

    with progress("Interrupted. No hits were written.") as shown:
        opened = Search(request, out)
        if prefect:
            from hch_flows.searching import run_as_flow

            totals = run_as_flow(opened, shown)
        elif out:
            totals = opened.write(shown)
        else:
            with opened.hits(shown) as hits:
                batches = list(hits.tables())
    if out:
        tell(f"Wrote {totals.hits:,} hits of {totals.queries:,} queries to {opened.target}")
    else:
        show(table([list(batches[0]), *chain.from_iterable(map(table_rows, batches))]))
