"""Metadata in a table that lies beside the vectors, row for row, such as the one that gives their ids."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from hch_core.errors import InputError
from hch_storage.sources.detection import open_file
from hch_storage.sources.metadata import as_declared, joined_metadata
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.records import Records
from hch_storage.sources.refusals import reading
from hch_storage.tables.metadata import Metadata
from hch_storage.tables.table import Readable, Source, Wanted


def with_metadata_beside(
    source: Source, files: Sequence[Readable], options: ReadOptions, wanted: Wanted
) -> Source:
    """With the wanted columns that `source` lacks and these files have. Its own columns come first."""
    table = source.rows
    lacking = tuple(name for name in wanted.metadata if name not in table.metadata)
    if not (wanted.reads_metadata and lacking and (opened := _tables(files, options))):
        return source
    parts: list[Metadata] = []
    for each in opened:
        with reading(each.name):
            parts.append(as_declared(each.name, each.metadata(lacking), wanted.types))
    if any(parts):
        counts = [each.row_count() for each in opened]
        if sum(counts) != (rows := table.vectors.shape[0]):
            raise InputError(
                f"{files[0]}: has metadata for {sum(counts):,} rows, but {table.name} has {rows:,}."
                " Give one row for each vector, in the same order."
            )
        found = joined_metadata([each.name for each in opened], parts, counts)
        table = replace(table, metadata={**table.metadata, **found})
    offered = (field.name for field in opened[0].sheet.fields if field.name)
    return replace(source, rows=table, offered=(*source.offered, *offered))


def _tables(files: Sequence[Readable], options: ReadOptions) -> list[Records]:
    """A plain list of ids may be no table at all."""
    spelling = ReadOptions(delimiter=options.delimiter, decimal=options.decimal, encoding=options.encoding)
    tables = []
    for file in files:
        with suppress(InputError):
            if isinstance(opened := open_file(file, spelling, values=True), Records):
                tables.append(opened)
    return tables
