"""Options that several commands share, declared once."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from hch_core.errors import InputError
from hch_core.settings import PARAMETERS, PRESETS, Settings

Command = Callable[..., None]
RANKING = "Ranking"
RunArgument = Annotated[str, typer.Argument(metavar="RUN", help="A run's folder or URL.")]
SourceArgument = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A file, folder, glob, URL or ingested store; or `digits`.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace what --out holds, once the new one is whole.")
]
Ids = Annotated[str | None, typer.Option(metavar="FILE", help="A file of the rows' ids, in their order.")]
Prefect = Annotated[bool, typer.Option("--prefect", help="Run as a Prefect flow.", rich_help_panel="Cluster")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Probe = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="Under compact, scan so many cells in memory, and use no stored index.",
        rich_help_panel=RANKING,
    ),
]
Nprobe = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="Lists of the index that a query visits, under compact.",
        show_default="chosen in training",
        rich_help_panel=RANKING,
    ),
]
TopK = Annotated[
    int | None, typer.Option(min=1, metavar="K", help="Also score mAP over the first K results.")
]
Shortlist = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="How many nearest codes are rescored.",
        show_default="1000, or 10 x k if that is more",
        rich_help_panel=RANKING,
    ),
]


def option(name: str, kind: Any, about: str, panel: str, *aliases: str, **more: Any) -> inspect.Parameter:
    """An option that is None, or False, unless it is given."""
    declared = typer.Option(
        *aliases, f"--{name.replace('_', '-')}", help=about, rich_help_panel=panel, **more
    )
    annotation, default = (
        (Annotated[bool, declared], False) if kind is bool else (Annotated[kind | None, declared], None)
    )
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_options(*shared: inspect.Parameter) -> Callable[[Command], Command]:
    """Offer `shared` too; the command receives them in its `**options`."""

    def extend(command: Any) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        command.__signature__ = inspect.Signature([*own, *shared])
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
        return command

    return extend


_COMPACT_PANEL = "Method: compact"
_METHOD_PANELS = {
    "Options": ("preset", "bits", "metric", "use_labels"),
    "Method: every preset": ("seed", "train_rows", "components"),
    _COMPACT_PANEL: ("cells",),
}
_HAMMING_PANEL = "Method: semantic, neighbors and paper"


def _method_option(name: str) -> inspect.Parameter:
    parameter, default = PARAMETERS[name], getattr(Settings, name)
    shown = "by preset" if name in PRESETS["semantic"] else False if default is None else str(default)
    about = parameter.about + (f" One of: {', '.join(parameter.choices)}." if parameter.choices else "")
    aliases = {"lam": ["--lambda"], "hyper_classes": ["-c"]}.get(name, [])
    panel = next((title for title, names in _METHOD_PANELS.items() if name in names), _HAMMING_PANEL)
    kind = str if name == "alpha" else parameter.kind
    return option(name, kind, about, panel, *aliases, show_default=shown)


METHOD = {name: _method_option(name) for name in PARAMETERS}
READING = [
    option("key", str, "The array or columns that hold the vectors.", "Reading files"),
    option("label_column", str, "The column or array of labels, or `none`.", "Reading files"),
    option("id_column", str, "The column or array of ids, or `none`.", "Reading files"),
    option("skip_invalid", bool, "Leave out rows with NaN or infinity.", "Reading files"),
    option("samples_in", str, "Whether an array's samples are its `rows` or `columns`.", "Reading files"),
    option("header", str, "Whether a text table starts with column names: `yes` or `no`.", "Reading files"),
    option("delimiter", str, "A text table's separator: a character, `tab` or `space`.", "Reading files"),
    option("decimal", str, "A text table's decimal mark.", "Reading files"),
    option("encoding", str, "A text file's encoding, such as cp1252.", "Reading files"),
]
EVALUATION = [
    option("labels", str, "A file of labels, to score and filter by.", "Labels and queries", metavar="FILE"),
    option("ids", str, "A file of the rows' ids, in their order.", "Labels and queries", metavar="FILE"),
    option("queries", str, "A file of queries to score with.", "Labels and queries", metavar="FILE"),
    option("query_labels", str, "A file of the queries' labels.", "Labels and queries", metavar="FILE"),
    option(
        "true_neighbors", str, "A file of the queries' true neighbours.", "Labels and queries", metavar="FILE"
    ),
    option("holdout", int, "Hold out this many rows as queries.", "Labels and queries"),
]
LISTS = option("lists", int, "Lists of the index; by default 2 x sqrt(rows).", _COMPACT_PANEL)
METADATA = option(
    "metadata", list[str], "Columns to keep, for hits and --where: day,title.", "Options", metavar="NAMES"
)
TYPES = option(
    "types",
    list[str],
    "Types of metadata that cannot be guessed: release:text,price:float.",
    "Options",
    metavar="PAIRS",
)
EMBEDDING = option("embedding", str, "Record which model made the vectors.", "Guards", metavar="NAME")
GUARDS = [
    option("max_shrink", float, "Publish nothing that has lost more than this share of the rows.", "Guards"),
    option("same_embedding", bool, "Publish nothing that has other vectors under most of the ids.", "Guards"),
]
SEARCH_DATA = [
    METADATA,
    TYPES,
    EMBEDDING,
    option("no_vectors", bool, "Drop the vectors from the finished run: no exact rescoring.", "Options"),
    option(
        "target_recall",
        float,
        "Under compact, make a small run without vectors that reaches this recall, such as 0.95.",
        "Options",
        metavar="R",
    ),
    option("fine_bits", float, "Store fine codes of 1 to 8 bits a column.", _COMPACT_PANEL, metavar="B"),
    LISTS,
    option("no_spill", bool, "Keep each row in one list: half the index, and slower.", _COMPACT_PANEL),
]
_WORKERS = "Dask worker processes to start; by default"
_MEMORY_LIMIT = option("memory_limit", str, "Memory for each local worker, such as 2GiB.", "Cluster")
_SCHEDULER = option("scheduler", str, "A running Dask cluster; by default DASK_SCHEDULER_ADDRESS.", "Cluster")
_NO_WORKERS = option("workers", int, f"{_WORKERS} none, and the work runs on threads.", "Cluster")
COMPUTE = [
    option("workers", int, f"{_WORKERS} one for each core, or threads for small work.", "Cluster"),
    _MEMORY_LIMIT,
    _SCHEDULER,
]
DEDUP_COMPUTE = [_NO_WORKERS, _MEMORY_LIMIT, _SCHEDULER]
SEARCH_COMPUTE = [_NO_WORKERS, _MEMORY_LIMIT, option("scheduler", str, "A running Dask cluster.", "Cluster")]
WORK = option("work", str, "A folder for a join's work; by default one in the run.", "Cluster", metavar="DIR")


CONDITION = [
    option(
        "where",
        list[str],
        'A condition on the metadata: "day >= 2024-10-20 and lang in (en, de)".',
        "Filters",
        metavar="CONDITION",
    ),
    option(
        "param", list[str], "The value of a :NAME in --where; repeatable.", "Filters", metavar="NAME=VALUE"
    ),
]
FILTERS = [
    option("only", list[str], "A file of ids: find only these rows.", "Filters", metavar="FILE"),
    option("exclude", list[str], "A file of ids: never find these rows.", "Filters", metavar="FILE"),
    option("label", list[str], "Find only rows with this label; repeatable.", "Filters", metavar="VALUE"),
    *CONDITION,
]


def pop_filters(options: dict[str, Any]) -> dict[str, Any]:
    files = {name: once(f"--{name}", options.pop(name)) for name in ("only", "exclude")}
    return files | {"label": options.pop("label")} | pop_condition(options)


def pop_condition(options: dict[str, Any]) -> dict[str, Any]:
    params: dict[str, Any] = {}
    for text in options.pop("param") or ():
        name, equals, value = text.partition("=")
        if not equals or name in params:
            raise InputError(f"--param is {text!r}. Give each name once, as NAME=VALUE.")
        params[name] = value
    where = once("--where", options.pop("where"), "Join the conditions with `and`")
    return {"where": where, "params": params or None}


def once(flag: str, files: list[str] | None, remedy: str = "Put all the ids in one file") -> str | None:
    """Of a repeated option, the parser would keep the last without a word."""
    if files and len(files) > 1:
        raise InputError(f"{flag} is given {len(files)} times. {remedy}.")
    return files[0] if files else None
