"""The metadata of whole tables: that which was asked for, that of joined shards, and that of added rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hch_core.errors import InputError
from hch_storage.sources.metadata_types import declared, following, joined, typed
from hch_storage.sources.refusals import listed, shown
from hch_storage.tables.metadata import Metadata
from hch_storage.tables.table import Source, Table


def as_declared(file: str, metadata: Metadata, types: Mapping[str, str]) -> Metadata:
    """With the types that --types names."""
    return {
        name: declared(file, name, column, types[name]) if name in types else column
        for name, column in metadata.items()
    }


def joined_metadata(files: Sequence[str], parts: Sequence[Metadata], counts: Sequence[int]) -> Metadata:
    """A shard that lacks a column has nulls in it."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: joined(name, files, [part.get(name) for part in parts], counts) for name in names}


def check_offered(source: Source, names: Sequence[str]) -> None:
    table = source.rows
    if missing := [name for name in names if name not in table.metadata]:
        remedy = "Give a table that has it beside the vectors, or as --ids."
        if source.offered:
            remedy = f"Give --metadata some of: {listed(source.offered, 20)}."
        raise InputError(f"{table.name}: has no column {shown(missing[0])!r}. {remedy}")


def with_metadata(source: Source, names: Sequence[str], types: Mapping[str, str]) -> Source:
    """With just these columns, in this order, each in its own type."""
    check_offered(source, names)
    table = source.rows
    own = as_declared(table.name, {name: table.metadata[name] for name in names}, types)
    columns = {name: typed(table.name, name, column) for name, column in own.items()}
    return replace(source, rows=replace(table, metadata=columns))


def conformed(table: Table, stored: Metadata, types: Mapping[str, str]) -> Table:
    """`table` with a run's columns, in types that can follow the `stored` ones."""
    own, columns = as_declared(table.name, table.metadata, types), {}
    for name, before in stored.items():
        if before and (column := own.get(name)):
            columns[name] = following(table.name, name, column, before, may_round=name in types)
        else:
            columns[name] = typed(table.name, name, own.get(name))
    return replace(table, metadata=columns)
