"""Reading a table of named columns (Parquet, CSV, JSON) as vectors, labels, ids or neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hch_core.arrays import TEXT
from hch_core.labels import NO_LABEL
from hch_storage.sources.entries import uuids_as_hex
from hch_storage.sources.inference.fields import Field
from hch_storage.sources.inference.forms import as_ids, as_labels, as_neighbors, as_vectors
from hch_storage.sources.inference.names import role
from hch_storage.sources.inference.roles import Roles
from hch_storage.sources.metadata_types import guessed
from hch_storage.sources.read_options import AUTOMATIC, ReadOptions
from hch_storage.sources.refusals import NoRowsError, check_width, listed
from hch_storage.sources.text.json_records import JsonRecords
from hch_storage.sources.text.sheet import TextSheet
from hch_storage.tables.columns import InMemoryColumn, read_all
from hch_storage.tables.metadata import Metadata
from hch_storage.tables.table import Column, Nullable, Source, Table, Wanted


class Sheet(Protocol):
    """A table as a file has it."""

    @property
    def fields(self) -> Sequence[Field]: ...

    @property
    def notes(self) -> tuple[str, ...]: ...

    def columns(self, groups: Sequence[Sequence[Field]], values: Sequence[Field] = ()) -> list[Column]:
        """A numeric matrix for each of `groups`, then the (n,) entries of each of `values`."""

    def metadata(self, fields: Sequence[Field]) -> list[Nullable | None]: ...

    def including(self, names: Sequence[str]) -> "Sheet":
        """With a field for each of these columns that it has, though they are not among its fields."""

    def row_count(self) -> int: ...


@dataclass(frozen=True)
class Records:
    name: str
    sheet: Sheet
    options: ReadOptions

    def source(self, wanted: Wanted) -> Source:
        if not (isinstance(self.sheet, TextSheet) or self.row_count()):  # its columns may have no types
            raise NoRowsError(f"{self.name}: is empty. Give a file that holds at least one vector.")
        roles = Roles(self.name, self.sheet.fields, self.options, wanted)
        vectors, label, ids = roles.assign()
        label = label if wanted.labels else None
        check_width(self.name, len(vectors))
        gapped = (
            label if label and label is not ids and wanted.partial_labels and label.kind != "list" else None
        )
        evaluation = list(dict.fromkeys(field for field in (label, ids) if field and field is not gapped))
        groups = [vectors, *([field] for field in evaluation if field.kind == "list")]
        values = [field for field in evaluation if field.kind != "list"]
        order = [group[0] for group in groups] + values
        sheet = self._with_ids(ids, wanted.text_ids)
        columns = dict(zip(order, sheet.columns(groups, values), strict=True))
        if gapped:
            columns[gapped] = self._with_gaps(gapped, columns[vectors[0]].shape[0])
        if ids and wanted.hex_ids and any(isinstance(cell, bytes) for cell in ids.sample[:1]):
            columns[ids] = InMemoryColumn(uuids_as_hex(read_all(columns[ids])))
        names = tuple(field.name for field in vectors)
        kept = self.metadata(wanted.metadata) if wanted.reads_metadata else {}
        table = Table(
            self._title(vectors),
            as_vectors(self._title(vectors), columns[vectors[0]]),
            as_labels(self._title([label]), columns[label]) if label else None,
            as_ids(self._title([ids]), columns[ids]) if ids else None,
            names if all(names) and vectors[0].kind != "list" else (),
            kept,
        )
        notes = [f"{what} from {field}" for what, field in (("labels", label), ("ids", ids)) if field]
        used = {*vectors, label, ids, *(roles.metadata().values() if kept else ())}
        if unused := [str(f) for f in self.sheet.fields if f not in used and f.kind != "blank"]:
            notes.append(f"set aside: {listed(unused)}")
        vector_fields = set(vectors)
        offered = tuple(f.name for f in self.sheet.fields if f.name and f not in vector_fields)
        return Source(table, (), notes=(*notes, *self.sheet.notes), offered=offered)

    def metadata(self, names: tuple[str, ...]) -> Metadata:
        """Those of these columns that it has."""
        known = {field.name.casefold() for field in self.sheet.fields}
        sheet = self.sheet.including([name for name in names if name.casefold() not in known])
        kept = Roles(self.name, sheet.fields, self.options, Wanted(metadata=names)).metadata()
        return dict(zip(kept, sheet.metadata(list(kept.values())), strict=True))

    def row_count(self) -> int:
        return self.sheet.row_count()

    def labels(self, rows: int | None, partial: bool = False) -> Column:
        fields = Roles(self.name, self.sheet.fields, self.options).labels_alone()
        is_gapped = partial and len(fields) == 1 and fields[0].kind != "list"
        column = self._with_gaps(fields[0], rows or 0) if is_gapped else self._column(fields)
        if column.shape[0] == 1 != rows and len(fields) > 1:
            column = InMemoryColumn(read_all(column)[0])
        return as_labels(self._title(fields), column)

    def keys_of_records(self) -> list[set[str]] | None:
        """None unless it is JSON, where they may differ."""
        rows = self.sheet.body.rows if isinstance(self.sheet, TextSheet) else None
        return [set(record) for _, record in rows.objects()] if isinstance(rows, JsonRecords) else None

    def id_field(self) -> Field:
        return Roles(self.name, self.sheet.fields, self.options).ids_alone()

    def ids(self, rows: int | None) -> Column:
        fields = [self.id_field()]
        return as_ids(self._title(fields), replace(self, sheet=self._with_ids(fields[0]))._column(fields))

    def neighbors(self) -> Column:
        fields = [f for f in Roles(self.name, self.sheet.fields, AUTOMATIC).plain() if f.kind != "blank"]
        lists = [field for field in fields if field.kind == "list"]
        fields = [field for field in lists if role(field.name) == "neighbors"] or lists or fields
        return as_neighbors(self.name, self._column(fields[:1] if lists else fields or self.sheet.fields))

    def _with_gaps(self, field: Field, rows: int) -> Column:
        """Labels, of which some may be missing."""
        column = guessed(self.sheet.metadata([field])[0])
        if column is None:
            return InMemoryColumn(np.full(rows, NO_LABEL))
        values = read_all(column.values)
        is_text = values.dtype.kind in "TM"
        values = values.astype(TEXT if is_text else np.promote_types(values.dtype, np.int8))
        values[~read_all(column.known)] = "" if is_text else NO_LABEL
        return InMemoryColumn(values)

    def _with_ids(self, ids: Field | None, as_text: bool = False) -> Sheet:
        """A text table must know its ids, which it does not trim as it does labels."""
        sheet = self.sheet
        return replace(sheet, ids=ids, text_ids=as_text) if isinstance(sheet, TextSheet) else sheet

    def _column(self, fields: Sequence[Field]) -> Column:
        if len(fields) == 1 and fields[0].kind != "list":
            return self.sheet.columns([], fields)[0]
        return self.sheet.columns([fields])[0]

    def _title(self, fields: Sequence[Field]) -> str:
        return f"{self.name}[{fields[0]}]" if len(fields) == 1 < len(self.sheet.fields) else self.name
