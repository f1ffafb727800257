"""Opening the shards of a folder, and joining them into one table."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hch_core.arrays import TEXT
from hch_core.errors import InputError
from hch_core.labels import NO_LABEL
from hch_core.numerics.threads import on_threads
from hch_storage.objects.location import Location
from hch_storage.sources.detection import open_file, suffix_of
from hch_storage.sources.hive import partitions_above, partitions_of
from hch_storage.sources.inference.forms import in_column_order
from hch_storage.sources.inference.names import names_labels, words
from hch_storage.sources.inference.sparse_columns import lined_up
from hch_storage.sources.listing import Listing
from hch_storage.sources.metadata import as_declared, joined_metadata
from hch_storage.sources.read_options import AUTOMATIC, ReadOptions
from hch_storage.sources.records import Records
from hch_storage.sources.refusals import NoRowsError, listed
from hch_storage.tables.columns import InMemoryColumn, Joined
from hch_storage.tables.metadata import constant
from hch_storage.tables.table import Cells, Column, Readable, Source, Table, Wanted

_REMOTE_FILES = 16  # that are opened side by side
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_MEDIA = {"image": {"img", "image", "images"}, "text": {"txt", "text", "texts", "caption", "captions"}}


def with_misnamed_shards(listing: Listing, options: ReadOptions, wanted: Wanted) -> Listing:
    """A file that holds vectors like the others is a shard, though `id` or `gt` is in its name."""
    shards, wanted = listing.files("rows", "vectors"), replace(wanted, labels=False)
    others = [
        (split, part, file)
        for (split, part), files in listing.groups.items()
        for file in files
        if part != "vectors" and suffix_of(file.name) == suffix_of(shards[0].name)
    ]
    if not others:
        return listing
    for first in shards:
        if (model := _open_shard(first, listing.names[first], options, wanted).rows).vectors.shape[0]:
            break
    for split, part, file in others:
        with suppress(InputError):
            table = _open_shard(file, listing.names[file], options, wanted).rows
            if _is_like(table, model, file, first, part, options):
                listing = listing.with_shard(split, part, file)
    return listing


def _is_like(
    table: Table, model: Table, file: Readable, first: Readable, part: str, options: ReadOptions
) -> bool:
    if table.vectors.shape[1] != model.vectors.shape[1] or table.vectors.shape[1] == 1:
        return False
    opened, other = open_file(file, options), open_file(first, options)
    if isinstance(opened, Records) and isinstance(other, Records):
        own, names = ({field.name for field in each.sheet.fields} for each in (opened, other))
        if any(names):
            return own == names
    if table.vectors.shape[0] == 1:  # either one item's vector, or as many entries as there are columns
        return model.vectors.shape[0] == 1 and table.vectors.dtype == model.vectors.dtype
    try:
        opened = replace(opened, options=AUTOMATIC)
        opened.neighbors() if part == "neighbors" else opened.labels(None)
    except InputError:
        return True
    return part in ("ids", "names")


def open_shards(listing: Listing, split: str, options: ReadOptions, wanted: Wanted) -> list[Source]:
    names = {file: listing.names.get(file, "") for file in listing.files(split, "vectors")}
    are_remote = any(isinstance(file, Location) and not file.local for file in names)
    run = on_threads(_REMOTE_FILES if are_remote and len(names) > 1 else 1)
    shards = list(run(lambda file: _open_shard(file, names[file], options, wanted), names))
    rows: Counter[str] = Counter()
    for name, shard in zip(names.values(), shards, strict=True):
        spoken = words(name.removesuffix(".txt"))
        rows["+".join(kind for kind, own in _MEDIA.items() if own.intersection(spoken))] += row_count(shard)
    if rows.keys() == _MEDIA.keys() and rows["image"] == rows["text"]:
        raise InputError(
            f"{next(iter(names))}: the files seem to hold the images and the texts of the same items:"
            f" {listed(names.values())}. Choose one kind with a narrower folder or glob."
        )
    return shards


def row_count(shard: Source) -> int:
    return shard.rows.vectors.shape[0]


def _open_shard(file: Readable, name: str, options: ReadOptions, wanted: Wanted) -> Source:
    """One file. A Hive partition in its `name` gives its labels, if it is chosen or named as labels are."""
    partitions = partitions_of(name)
    chosen = [key for key in partitions if key == options.label_column]
    if chosen:
        options = replace(options, label_column=None)
    try:
        source = open_file(file, options).source(replace(wanted, labels=False) if chosen else wanted)
    except NoRowsError:
        if not name:  # it is all that was given
            raise
        return Source(Table(str(file), InMemoryColumn(np.empty((0, 1)))), ())
    source = _with_partitions(source, partitions_above(file) | partitions, wanted)
    if not chosen and options.label_column is None and not source.rows.labels:
        chosen = wanted.as_labels([key for key in partitions if names_labels(key)])
    if len(chosen) != 1 or not wanted.labels:
        unused = (f"set aside: partition {key}" for key in partitions if key not in source.rows.metadata)
        return replace(source, notes=(*source.notes, *unused))
    if (label := partitions[chosen[0]]) in ("", _HIVE_NULL) and wanted.partial_labels:
        label = str(NO_LABEL)
    elif label in ("", _HIVE_NULL):
        raise InputError(f"{file}: its rows have no {chosen[0]}. Fill it in, or pass --label-column none.")
    is_integer = label.removeprefix("-").isdecimal() and len(label) < 19 and str(int(label)) == label
    labels = np.full(row_count(source), int(label) if is_integer else label, np.int64 if is_integer else TEXT)
    rows = replace(source.rows, labels=InMemoryColumn(labels))
    return replace(source, rows=rows, notes=(*source.notes, f"labels from partition {chosen[0]}"))


def _with_partitions(source: Source, partitions: dict[str, str], wanted: Wanted) -> Source:
    """They serve as metadata, as columns of the file would."""
    columns = dict(source.rows.metadata)
    for key, text in partitions.items():
        if wanted.reads_metadata and key in wanted.metadata and key not in columns:
            cells = replace(constant(text, TEXT, row_count(source)), cells=Cells())
            columns[key] = None if text in ("", _HIVE_NULL) else cells
    rows = replace(source.rows, metadata=as_declared(source.rows.name, columns, wanted.types))
    return replace(source, rows=rows, offered=(*source.offered, *partitions))


def file_names_as_ids(names: Sequence[str]) -> Column:
    """Without their extensions, and without their folders unless those tell them apart."""
    paths = [name.removesuffix(".gz").rpartition(".")[0] or name for name in names]
    stems = [path.rpartition("/")[2] for path in paths]
    return InMemoryColumn(np.array(stems if len(set(stems)) == len(stems) else paths, TEXT))


def joined(name: str, shards: Sequence[Source]) -> Source:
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
    tables = lined_up(tables)
    tables = [in_column_order(table, tables[0].column_names) for table in tables]
    names, columns = [table.name for table in tables], {}
    for part, option in (("labels", "--label-column"), ("ids", "--id-column")):
        having = [table for table in tables if getattr(table, part)]
        if having and (lacking := [table for table in tables if not getattr(table, part)]):
            raise InputError(
                f"{lacking[0].name}: has no {part}, but {having[0].name} has."
                f" Save every shard alike, or pass {option} none."
            )
        if having:
            columns[part] = end_to_end(names, [getattr(table, part) for table in tables], part)
    vectors = end_to_end(names, [table.vectors for table in tables], "vectors")
    metadata = joined_metadata(
        names, [table.metadata for table in tables], [part.shape[0] for part in vectors.parts]
    )
    return Table(name, vectors, columns.get("labels"), columns.get("ids"), tables[0].column_names, metadata)


def end_to_end(names: Sequence[str], columns: Sequence[Column], part: str) -> Joined:
    for name, column in zip(names, columns, strict=True):
        if column.shape[1:] != columns[0].shape[1:]:
            raise InputError(
                f"{name}: its {part} have shape {column.shape}, but those of {names[0]} have"
                f" {columns[0].shape}. Shards must be of equal width; choose the right ones with a glob."
            )
    return Joined(tuple(columns))
