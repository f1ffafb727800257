"""Reading a run's later files as its source was read, where they have the same layout."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from hch_core.errors import InputError
from hch_storage.folder.reader import RunReader
from hch_storage.sources.inference.names import names_labels
from hch_storage.sources.read_options import NONE, ReadOptions
from hch_storage.sources.refusals import NoSuchColumnError
from hch_storage.tables.columns import read_span
from hch_storage.tables.table import Source

Choices = dict[str, str]  # by the fields of `ReadOptions`
Opener = Callable[[ReadOptions], Source]

_COLUMNS = {"--key": "key", "--label-column": "label_column", "--id-column": "id_column"}
_SHAPE = ("samples_in", "header", "delimiter")
_SPELLING = ("decimal", "encoding")
_COMPARED_ROWS = 100


@dataclass(frozen=True)
class Remembered:
    """The options that a run was trained with. Those given now win, and a file in another layout needs none.

    A choice that fits any file is never forced on one: a decimal comma would turn 1.234 into thousands.
    """

    width: int = 0
    column_names: tuple[str, ...] = ()
    named: Choices = field(default_factory=dict)  # columns, which hold wherever a file has them
    shape: Choices = field(default_factory=dict)  # these hold if they give rows like the run's
    spare: Choices = field(default_factory=dict)  # for a file that cannot be read without them
    metadata: tuple[str, ...] = ()

    @classmethod
    def of(cls, reader: RunReader, appending: bool = False) -> "Remembered":
        """When `appending`, the new rows go without ids or labels if training went without them."""
        request, first = reader.record.request, reader.datasets[0]
        used = {name: value for name, value in request["options"].items() if value is not None}
        named = {}
        shape = {name: used[name] for name in _SHAPE if name in used}
        spare = {name: used[name] for name in _SPELLING if name in used}
        given_apart = {"label_column": "labels", "id_column": "ids"}
        for name in used.keys() & _COLUMNS.values():
            choice = str(used[name])
            if given_apart.get(name) in request["contents"] or (choice == NONE and not appending):
                spare[name] = choice
            elif choice.replace(",", "").replace(" ", "").isdecimal():  # any table has a column 1
                shape[name] = choice
            else:
                named[name] = choice
        if "label_column" not in used and (column := _labels_among_metadata(reader)):
            named["label_column"] = column
        return cls(first.vectors.shape[1], first.column_names, named, shape, spare, reader.metadata_names)

    def open(self, opener: Opener, given: ReadOptions) -> Source:
        """The first reading that gives rows like the run's; else the plainest, with its faults."""
        shape, spare = _unset(self.shape, given), _unset(self.spare, given)
        if not (shape or spare):
            return self._with_named(opener, given)
        attempts = (replace(given, **choices) for choices in (shape, shape | spare, {}, spare))  # type: ignore[arg-type]
        for reading in dict.fromkeys(attempts):
            with suppress(InputError):
                source = self._with_named(opener, reading)
                if self._fits(source, took_header=reading.header == "yes" != given.header):
                    return source
        return self._with_named(opener, given)

    def _with_named(self, opener: Opener, reading: ReadOptions) -> Source:
        named = _unset(self.named, reading)
        while True:
            try:
                return opener(replace(reading, **named))  # type: ignore[arg-type]
            except NoSuchColumnError as error:
                if named.pop(_COLUMNS[error.option], None) is None:
                    raise

    def _fits(self, source: Source, took_header: bool) -> bool:
        table = source.rows
        if table.vectors.shape[1] != self.width:
            return False
        if took_header and (not self.column_names or set(table.column_names) != set(self.column_names)):
            return False  # its first line may be a row
        read_span(table.vectors, slice(0, 1))  # text is parsed only when it is read
        return True


NOTHING = Remembered()


def has_hex_ids(reader: RunReader) -> bool:
    """Release 0.2.0 stored ids of 16 bytes so, and rows added to its runs must match them."""
    first_id = reader.fragments[0].first_text_id
    return bool(first_id and re.fullmatch(r"[0-9a-f]{32}", first_id))


def _labels_among_metadata(reader: RunReader) -> str | None:
    """The column that gave the run both its labels and some of its metadata, as it could up to 0.3.0."""
    first = reader.datasets[0]
    labels, span = first.arrays.get("labels"), slice(0, _COMPARED_ROWS)
    for name, arrays in zip(first.metadata_names, first.metadata, strict=True):
        if not (labels and arrays and names_labels(name)):
            continue
        if read_span(labels, span).tolist() == read_span(arrays[0], span).tolist():
            return name
    return None


def _unset(choices: Choices, given: ReadOptions) -> Choices:
    """Without those that the user has made now, and the columns that the user has put to another use."""
    taken = {getattr(given, name) for name in _COLUMNS.values()} - {NONE}
    return {
        name: value for name, value in choices.items() if getattr(given, name) is None and value not in taken
    }
