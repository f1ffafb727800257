"""The way in: from what the user typed to checked columns."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from glob import has_magic

import numpy as np

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.beside import with_metadata_beside
from hch_storage.sources.detection import open_file, suffix_of
from hch_storage.sources.id_files import ids_for_rows
from hch_storage.sources.in_memory import InMemoryTable, located
from hch_storage.sources.inference.forms import check_length, unified_labels, validated
from hch_storage.sources.inference.names import names_ids
from hch_storage.sources.listing import Listing, list_files
from hch_storage.sources.named import NAMES, open_named
from hch_storage.sources.read_options import AUTOMATIC, NONE, ReadOptions
from hch_storage.sources.records import Records
from hch_storage.sources.refusals import NoRowsError, listed, reading
from hch_storage.sources.shards import (
    end_to_end,
    file_names_as_ids,
    joined,
    open_shards,
    row_count,
    with_misnamed_shards,
)
from hch_storage.tables.columns import InMemoryColumn, Joined
from hch_storage.tables.table import EVERYTHING, Column, InMemory, Readable, Source, Wanted

Place = str | os.PathLike[str] | Location | InMemory


def open_source(
    place: Place,
    options: ReadOptions = AUTOMATIC,
    wanted: Wanted = EVERYTHING,
    listing: Listing | None = None,
) -> Source:
    """The vectors in a file, folder, glob, URL or named set, with whatever comes with them."""
    if isinstance(location := located(place), InMemory):
        return validated(replace(open_file(location, options).source(wanted), files=(location,)))
    if location.url in NAMES and not location.exists():
        return open_named(location.url)
    listing = listing or list_files(location)
    with reading(location):
        listing = with_misnamed_shards(listing, options, wanted)
        source = _split(str(location), listing, "rows", options, wanted)
        if listing.files("queries", "vectors"):
            queries = _split(f"{location}[queries]", listing, "queries", options, wanted)
            source = replace(source, queries=queries.rows, neighbors=None, files=source.files + queries.files)
        if source.queries and (truth := listing.files("rows", "neighbors")):
            if len(truth) > 1:
                raise InputError(
                    f"{location}: holds several files of ground truth: {listed(file.name for file in truth)}."
                    " Name the base file itself, with --queries and --true-neighbors."
                )
            source = replace(source, neighbors=open_neighbors(truth[0]), files=(*source.files, truth[0]))
        read = set(source.files)
        ignored = [name for file, name in listing.names.items() if file not in read]
        notes = (*source.notes, *([f"ignored: {listed(ignored)}"] if ignored else []))
        # A file of labels counts towards the fingerprint, read or not; one that may hold ids, only if read.
        files = tuple(
            file.absolute()
            for key in sorted(listing.groups)
            for file in listing.groups[key]
            if key[1] != "names" or file in read
        )
        return validated(replace(source, files=files, notes=notes))


def is_missing_on_disk(place: str) -> bool:
    """Whether it names a local file or folder that is not there. A glob or a named set never does."""
    location = Location(place)
    return bool(location.local) and not (location.exists() or place in NAMES or has_magic(place))


def plain_shards(listing: Listing) -> dict[str, Location]:
    """By their names, if the source is nothing but files of rows that can each be read by itself."""
    files = listing.files("rows", "vectors")
    shards = {listing.names.get(file, ""): file for file in files if isinstance(file, Location)}
    return shards if len(shards) == sum(map(len, listing.groups.values())) else {}


def open_some_shards(
    name: str, files: Mapping[str, Readable], options: ReadOptions, wanted: Wanted
) -> Source:
    """Of those that `plain_shards` gives."""
    listing = Listing({("rows", "vectors"): list(files.values())}, {file: own for own, file in files.items()})
    with reading(name):
        shards = open_shards(listing, "rows", options, wanted)
        counts = tuple(zip(files, map(row_count, shards), strict=True))
        return validated(replace(joined(name, shards), queries=None, neighbors=None, shards=counts))


def open_labels(
    place: Place, options: ReadOptions = AUTOMATIC, rows: int | None = None, partial: bool = False
) -> Column:
    """The labels in a file of their own. `rows`, the number expected, tells which way a matrix lies."""
    location = located(place)
    files = files_of(location, "labels")
    with reading(location):
        labels = _companion(files, "labels", options, rows, partial)
        if not labels.shape[0]:
            raise InputError(f"{location}: is empty. Give a file with one label for each row.")
        return unified_labels(str(location), [labels])[0]


def open_ids(place: Place, options: ReadOptions, rows: int | None) -> Column:
    """The ids in a file of their own, or in one for each shard."""
    location = located(place)
    with reading(location):
        return _ids(files_of(location, "ids"), options, rows)


def files_of(place: Place, part: str) -> Sequence[Readable]:
    """The files that are read for the "labels" or "ids" at `place`."""
    return (
        [place] if isinstance(place, InMemory) else list_files(Location.of(place), part).files("rows", part)
    )


def ids_beside_labels(place: Place, options: ReadOptions) -> Column | None:
    """The id column of a table of labels, if it is one file and has one."""
    files = files_of(place, "labels")
    with reading(files[0]):
        opened = open_file(files[0], options, values=True)
        named = isinstance(opened, Records) and any(names_ids(field.name) for field in opened.sheet.fields)
        return opened.ids(None) if named and len(files) == 1 else None


def open_neighbors(place: Place) -> Column:
    """The (queries, k) row numbers in a file of ground truth."""
    location = located(place)
    with reading(location):
        return open_file(location, AUTOMATIC).neighbors()


def _split(name: str, listing: Listing, split: str, options: ReadOptions, wanted: Wanted) -> Source:
    """The shards of one split, with the labels and ids that lie beside them in files of their own."""
    shards, shard_files = open_shards(listing, split, options, wanted), listing.files(split, "vectors")
    source = joined(name, shards)
    table, rows, read, notes = source.rows, row_count(source), list(shard_files), source.notes
    columns, has_own_ids = {"labels": table.labels, "ids": table.ids}, bool(table.ids)
    for part, choice, option in (
        ("labels", options.label_column if wanted.labels else NONE, "--label-column"),
        ("ids", options.id_column, "--id-column"),
    ):
        if (files := listing.files(split, part)) and choice != NONE and not columns[part]:
            columns[part] = column = _companion(files, part, options, rows, wanted.partial_labels)
            check_length(str(files[0]), column, rows, option)
            _check_paired(files, column.parts, shard_files, shards)
            read += files
    if not columns["ids"] and options.id_column != NONE:
        if files := listing.files(split, "names"):
            with suppress(InputError):  # then they are something else, and are reported as ignored
                column = _ids(
                    files, ReadOptions(id_column=options.id_column, encoding=options.encoding), rows
                )
                check_length(name, column, rows, "--id-column")
                _check_paired(files, column.parts, shard_files, shards)
                columns["ids"], read = column, read + files
                notes += (f"ids from {listed(listing.names[file] for file in files)}",)
        if not columns["ids"] and len(shards) > 1 and all(row_count(shard) == 1 for shard in shards):
            columns["ids"] = file_names_as_ids([listing.names[file] for file in shard_files])
            notes += ("ids from the files' names",)
    table = replace(table, labels=columns["labels"], ids=columns["ids"])
    source = replace(source, rows=table, notes=notes)
    if (plain := plain_shards(listing)) and bool(table.ids) == has_own_ids:
        source = replace(source, shards=tuple(zip(plain, map(row_count, shards), strict=True)))
    elif len(shard_files) == 1 and isinstance(shard_files[0], InMemoryTable):
        source = replace(source, shards=tuple((file.path, file.rows) for file in shard_files[0].files))
    for part in ("ids", "labels", "names"):
        files = listing.files(split, part)
        if files and (files[0] in read or not shards[0].rows.ids):  # else its rows may be in another order
            before, source = source, with_metadata_beside(source, files, options, wanted)
            read += files if len(source.rows.metadata) > len(before.rows.metadata) else []
    return replace(source, files=tuple(read))


def _ids(files: Sequence[Readable], options: ReadOptions, rows: int | None) -> Joined:
    """Outside a CSV file, a line without tabs is one id, whatever commas and spaces it holds."""
    with suppress(InputError):
        if plain := ids_for_rows(files, options, rows):
            return plain
    if suffix_of(files[0].name) != ".csv" and not options.delimiter:
        with suppress(InputError):
            if (ids := _companion(files, "ids", replace(options, delimiter="tab"), rows)).shape[0] == rows:
                return ids
    return _companion(files, "ids", options, rows)


def _check_paired(
    files: Sequence[Readable],
    parts: Sequence[Column],
    shard_files: Sequence[Readable],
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


def _companion(
    files: Sequence[Readable], part: str, options: ReadOptions, rows: int | None, partial: bool = False
) -> Joined:
    rows = rows if len(files) == 1 else None
    columns: list[Column] = []
    for file in files:
        try:
            opened = open_file(file, options, values=True)
        except NoRowsError:  # as its shard may have none
            columns.append(InMemoryColumn(np.empty(0, np.int64)))
        else:
            columns.append(opened.labels(rows, partial) if part == "labels" else opened.ids(rows))
    return end_to_end([str(file) for file in files], columns, part)
