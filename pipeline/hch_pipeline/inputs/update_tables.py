"""The table that `update` is given: ids, and columns of metadata."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_storage.folder.reader import RunReader
from hch_storage.sources.detection import open_file
from hch_storage.sources.frames import from_columns
from hch_storage.sources.in_memory import as_parquet, located, path_or_data
from hch_storage.sources.inference.names import names_vectors
from hch_storage.sources.opening import files_of
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.records import Records
from hch_storage.sources.refusals import NoRowsError, converting, listed, reading, shown
from hch_storage.tables.columns import read_all
from hch_storage.tables.metadata import Metadata
from hch_storage.tables.table import Readable


@dataclass(frozen=True)
class UpdateTable:
    name: str
    ids: Array
    columns: Metadata  # by the run's spelling of their names
    keys: Sequence[set[str]] | None = None  # of each record, in small letters, where those may differ

    def lines_with(self, name: str) -> Iterable[int]:
        if self.keys is None:
            return range(len(self.ids))
        return (line for line, keys in enumerate(self.keys) if name.casefold() in keys)


def update_tables(
    given: Any, reader: RunReader, names: Sequence[str], options: ReadOptions
) -> list[UpdateTable]:
    """One for each file that has rows."""
    are_records = isinstance(given, list | tuple) and all(isinstance(each, Mapping) for each in given)
    records = given if are_records else None
    if are_records:
        keys = dict.fromkeys(key for record in given for key in record)
        given = {key: [record.get(key) for record in given] for key in keys}
    if isinstance(given, Mapping):
        with converting("the table"):
            given = as_parquet("the table", *from_columns(given))
    else:
        given = path_or_data("table", given)
    tables = []
    for file in files_of(located(given), "vectors"):
        with reading(file), suppress(NoRowsError):
            tables.append(_table(file, reader, names, options, records))
    return tables


def _table(
    file: Readable,
    reader: RunReader,
    names: Sequence[str],
    options: ReadOptions,
    records: Sequence[Any] | None,
) -> UpdateTable:
    opened = open_file(file, options, values=True)
    if not isinstance(opened, Records):
        raise InputError(f"{file}: is no table. Give one with a column of ids, and columns of metadata.")
    if not opened.row_count():
        raise NoRowsError
    keys = [set(record) for record in records] if records else opened.keys_of_records()
    names = names or _all_columns(opened, keys, reader)
    columns = opened.metadata(tuple(names))
    if missing := [name for name in names if name not in columns]:
        raise InputError(f"{file}: has no column {shown(missing[0])!r}. Give --metadata some that it has.")
    spelling = {name.casefold(): name for name in reader.metadata_names} | {
        name: name for name in reader.metadata_names
    }
    columns = {
        spelling.get(name) or spelling.get(name.casefold(), name): each for name, each in columns.items()
    }
    table = UpdateTable(opened.name, read_all(opened.ids(None)), columns)
    return replace(table, keys=keys and [{key.casefold() for key in own} for own in keys])


def _all_columns(opened: Records, keys: Sequence[set[str]] | None, reader: RunReader) -> list[str]:
    ids = opened.id_field()
    fields = [
        field for field in opened.sheet.fields if field.name and field is not ids and not field.is_row_index
    ]
    vectors = [
        field.name
        for field in fields
        if field.name not in reader.metadata_names
        and (
            field.name in reader.datasets[0].column_names
            or (field.kind == "list" and names_vectors(field.name))
        )
    ]
    if vectors:
        raise InputError(
            f"{opened.name}: has vectors in {listed(vectors)}, which an update cannot set. Name the columns"
            " to set with --metadata, or replace the rows with `hch add --replace`."
        )
    late = sorted(set().union(*keys or ()) - {field.name for field in opened.sheet.fields})
    if not (names := [*(field.name for field in fields), *late]):
        raise InputError(
            f"{opened.name}: has no named column beside its ids. Give it a header, and metadata."
        )
    return names
