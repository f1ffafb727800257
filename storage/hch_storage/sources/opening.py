"""The way in: from what the user typed to checked columns."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.read_options import AUTOMATIC, NONE, ReadOptions
from hch_storage.sources.columns import Joined
from hch_storage.sources.detection import open_file
from hch_storage.sources.inference.forms import check_column_order, check_length, unified_labels, validated
from hch_storage.sources.inference.names import names_ids
from hch_storage.sources.listing import Listing, list_files
from hch_storage.sources.named import NAMES, open_named
from hch_storage.sources.records import Records
from hch_storage.sources.refusals import listed, reading
from hch_storage.sources.table import Column, Source, Table

Place = str | os.PathLike[str] | Location


def open_source(place: Place, options: ReadOptions = AUTOMATIC) -> Source:
    """The vectors in a file, folder, glob, URL or named set, with whatever comes with them."""
    location = Location.of(place)
    if location.url in NAMES and not location.exists():
        return open_named(location.url)
    listing = list_files(location)
    with reading(location):
        source = _split(str(location), listing, "rows", options)
        if listing.files("queries", "vectors"):
            queries = _split(f"{location}[queries]", listing, "queries", options)
            source = replace(source, queries=queries.rows, neighbors=None)
        if source.queries and (truth := listing.files("rows", "neighbors")):
            if len(truth) > 1:
                raise InputError(
                    f"{location}: holds several files of ground truth: {listed(file.name for file in truth)}."
                    " Name the base file itself, with --queries and --true-neighbors."
                )
            source = replace(source, neighbors=open_neighbors(truth[0]))
        files = tuple(file.absolute() for key in sorted(listing.groups) for file in listing.groups[key])
        notes = (*source.notes, *([f"ignored: {listed(listing.ignored)}"] if listing.ignored else []))
        return validated(replace(source, files=files, notes=notes))


def open_labels(place: Place, options: ReadOptions = AUTOMATIC, rows: int | None = None) -> Column:
    """The labels in a file of their own. `rows`, the number expected, tells which way a matrix lies."""
    location = Location.of(place)
    files = list_files(location, "labels").files("rows", "labels")
    with reading(location):
        labels = _companion(files, "labels", options, rows)
        if not labels.shape[0]:
            raise InputError(f"{location}: is empty. Give a file with one label for each row.")
        return unified_labels(str(location), [labels])[0]


def ids_beside_labels(place: Place, options: ReadOptions) -> Column | None:
    """The id column of a table of labels, if it is one file and has one."""
    files = list_files(Location.of(place), "labels").files("rows", "labels")
    with reading(files[0]):
        opened = open_file(files[0], options, values=True)
        named = isinstance(opened, Records) and any(names_ids(field.name) for field in opened.sheet.fields)
        return opened.ids(None) if named and len(files) == 1 else None


def open_neighbors(place: Place) -> Column:
    """The (queries, k) row numbers in a file of ground truth."""
    location = Location.of(place)
    with reading(location):
        return open_file(location, AUTOMATIC).neighbors()


def _split(name: str, listing: Listing, split: str, options: ReadOptions) -> Source:
    """The shards of one split, with the labels and ids that lie beside them in files of their own."""
    shards = [open_file(file, options).source() for file in listing.files(split, "vectors")]
    source = _joined(name, shards)
    table, rows = source.rows, source.rows.vectors.shape[0]
    columns = {"labels": table.labels, "ids": table.ids}
    for part, choice, option in (
        ("labels", options.label_column, "--label-column"),
        ("ids", options.id_column, "--id-column"),
    ):
        if (files := listing.files(split, part)) and choice != NONE and not columns[part]:
            columns[part] = column = _companion(files, part, options, rows)
            check_length(str(files[0]), column, rows, option)
            _check_paired(files, column.parts, listing.files(split, "vectors"), shards)
    return replace(source, rows=replace(table, labels=columns["labels"], ids=columns["ids"]))


def _check_paired(
    files: Sequence[Location],
    parts: Sequence[Column],
    shard_files: Sequence[Location],
    shards: Sequence[Source],
) -> None:
    """Where each shard has a file of labels or ids, the two must agree in length and in number."""
    if not 1 < len(files) == len(shards):
        return
    for file, part, shard_file, shard in zip(files, parts, shard_files, shards, strict=True):
        numbers = [
            [*map(int, re.findall(r"\d+", each.name.partition(".")[0]))] for each in (file, shard_file)
        ]
        renumbered = len(numbers[0]) == len(numbers[1]) and numbers[0] != numbers[1]
        if renumbered or part.shape[0] != shard.rows.vectors.shape[0]:
            raise InputError(
                f"{file}: its {part.shape[0]:,} entries would go with the {shard.rows.vectors.shape[0]:,}"
                f" rows of {shard_file.name}. Give each shard a file of the same number and length."
            )


def _companion(files: Sequence[Location], part: str, options: ReadOptions, rows: int | None) -> Joined:
    rows = rows if len(files) == 1 else None
    opened = [open_file(file, options, values=True) for file in files]
    columns = [file.labels(rows) if part == "labels" else file.ids(rows) for file in opened]
    return _end_to_end([str(file) for file in files], columns, part)


def _joined(name: str, shards: Sequence[Source]) -> Source:
    shards = [shard for shard in shards if shard.rows.vectors.shape[0]] or shards[:1]
    if len(shards) == 1:
        return shards[0]
    queries = [shard.queries for shard in shards if shard.queries]
    notes = [f"{len(shards):,} shards", *dict.fromkeys(note for shard in shards for note in shard.notes)]
    if any(shard.neighbors for shard in shards):
        notes.append("the shards' own ground truth is set aside")
    return replace(
        shards[0],
        rows=_joined_table(name, [shard.rows for shard in shards]),
        queries=_joined_table(f"{name}[queries]", queries) if queries else None,
        neighbors=None,
        notes=tuple(notes),
    )


def _joined_table(name: str, tables: Sequence[Table]) -> Table:
    check_column_order(tables)
    names, columns = [table.name for table in tables], {}
    for part, option in (("labels", "--label-column"), ("ids", "--id-column")):
        having = [table for table in tables if getattr(table, part)]
        if having and (lacking := [table for table in tables if not getattr(table, part)]):
            raise InputError(
                f"{lacking[0].name}: has no {part}, but {having[0].name} has."
                f" Save every shard alike, or pass {option} none."
            )
        if having:
            columns[part] = _end_to_end(names, [getattr(table, part) for table in tables], part)
    vectors = _end_to_end(names, [table.vectors for table in tables], "vectors")
    return Table(name, vectors, columns.get("labels"), columns.get("ids"), tables[0].column_names)


def _end_to_end(names: Sequence[str], columns: Sequence[Column], part: str) -> Joined:
    for name, column in zip(names, columns, strict=True):
        if column.shape[1:] != columns[0].shape[1:]:
            raise InputError(
                f"{name}: its {part} have shape {column.shape}, but those of {names[0]} have"
                f" {columns[0].shape}. Shards must be of equal width; choose the right ones with a glob."
            )
    return Joined(tuple(columns))
