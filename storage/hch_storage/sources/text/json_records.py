"""JSON as rows of named cells: JSON Lines, or one document in any of the usual arrangements."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from hch_core.errors import InputError
from hch_storage.sources.inference.names import names_ids, names_labels, names_vectors
from hch_storage.sources.refusals import NoRowsError, listed
from hch_storage.sources.text.cells import are_numbers
from hch_storage.sources.text.dialects import COMMENT_MARKS, Row
from hch_storage.sources.text.lines import Lines

_GAP = re.compile(r"(?:\s+|(?:#|//).*)*+")
_START = re.compile(_GAP.pattern + r'(\{\s*("|$)|\[\s*([-\d{\[]|\]\s*\Z|NaN|null|$))')
_STRINGS_START = re.compile(r'\s*\[\s*"')
_HEAD_CHARACTERS = 1 << 16


def is_json(lines: Lines, entries: bool) -> bool:
    """Only a file of `entries`, which are ids or labels, may be an array of strings."""
    head = lines.text(_HEAD_CHARACTERS)
    return bool(_START.match(head) or (entries and _STRINGS_START.match(head)))


@dataclass(frozen=True)
class JsonRecords:
    """The records of a file. With `keys`, a record's values become cells in that order."""

    lines: Lines
    is_document: bool = False  # else one record to a line
    key: str | None = None  # the user's choice of vectors
    entries: bool = False  # the file is given for ids or labels, so a flat array has one for each row
    keys: tuple[str, ...] = ()

    @classmethod
    def of(cls, lines: Lines, key: str | None, entries: bool) -> "JsonRecords":
        values = cls(lines)._by_line()
        try:
            next(values)
        except InputError:
            return cls(lines, True, key, entries)
        return cls(lines, not list(islice(values, 1)), key, entries)

    def objects(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for number, value in enumerate(self._in_document(), 1) if self.is_document else self._by_line():
            yield number, _flattened(value) if isinstance(value, dict) else {"": value}

    def __iter__(self) -> Iterator[Row]:
        return ((number, [record.get(key) for key in self.keys]) for number, record in self.objects())

    def _by_line(self) -> Iterator[tuple[int, Any]]:
        for line, text in enumerate(self.lines, 1):
            if text.strip() and not text.startswith(COMMENT_MARKS):
                try:
                    yield line, json.loads(text)
                except json.JSONDecodeError as error:
                    raise self._malformed(line, error) from None

    def _in_document(self) -> Iterable[Any]:
        text, values, end = self.lines.text(), [], 0
        while (gap := _GAP.match(text, end)) and gap.end() < len(text):
            try:
                value, end = json.JSONDecoder().raw_decode(text, gap.end())
            except json.JSONDecodeError as error:
                raise self._malformed(error.lineno, error) from None
            values.append(value)
        if len(values) != 1:
            return values
        if isinstance(values[0], dict):
            return self._in_object(values[0]) or values
        return values if are_numbers(values[0]) and not self.entries else values[0]

    def _in_object(self, top: dict[str, Any]) -> list[Any] | None:
        """The rows that an object holds; None if it is itself one row."""
        if isinstance(embeddings := top.get("embedding_dict"), dict):  # LlamaIndex's SimpleVectorStore
            if not embeddings:
                raise NoRowsError(
                    f"{self.lines.stream.location}: its embedding_dict is empty. Give a store with vectors."
                )
            about = top.get("metadata_dict") or {}
            return [
                self._wanted_of(about.get(name) or {}) | {"id": name, "embedding_dict": vector}
                for name, vector in embeddings.items()
            ]
        return self._in_plain_object(top)

    def _wanted_of(self, metadata: dict[str, Any]) -> dict[str, Any]:
        """The others are left out, so that none is taken for the labels or the vectors."""
        return {key: value for key, value in _leaves(metadata) if key in self.keys}

    def _in_plain_object(self, top: dict[str, Any]) -> list[Any] | None:
        named = [value for name, value in top.items() if name == self.key or names_vectors(name)]
        lengths = {len(value) if _is_vector(value) else 0 for value in top.values()}
        are_words = len(top) > 2 and len(lengths) == 1 and self.key not in top  # one of them is "vector"
        if any(map(_is_vector, named)) and not are_words:
            return None
        if isinstance(top.get("columns"), list) and isinstance(top.get("data"), list):  # pandas' "split"
            return [dict(zip(top["columns"], row, strict=True)) for row in top["data"]]
        has_roles = bool(named) or any(name.isalpha() and _names_entries(name) for name in top)
        if len(top) > 1 and not self.entries and sum(map(_is_vector, top.values())) > len(top) / 2:
            is_by_id = all(value is None or value == [] or _is_vector(value) for value in top.values())
            if is_by_id:
                return [{"id": name, "vector": value} for name, value in top.items()]
        if len(top) > 1 and all(isinstance(value, dict) for value in top.values()):
            first = next(iter(top.values()))
            if has_roles and all(value.keys() == first.keys() for value in top.values()):  # pandas' default
                return [{name: column[row] for name, column in top.items()} for row in first]
            if any(map(_is_vector, first.values())):
                return [{"id": name} | value for name, value in top.items()]
        return self._in_lists(top)

    def _in_lists(self, top: dict[str, Any]) -> list[Any] | None:
        """The rows in an object's lists: one list of records, or a matrix with lists of ids and the like."""
        lists = {name: value for name, value in _leaves(top) if isinstance(value, list) and len(value) > 1}
        tables = [name for name, value in lists.items() if all(isinstance(row, dict) for row in value)]
        tables = [name for name in tables if any(map(_holds_vector, lists[name]))] or (
            [] if any(_is_vector(value) or _is_matrix(value) for value in lists.values()) else tables
        )
        tables = [name for name in tables if f"{self.key}.".startswith(name + ".")] or tables
        if len(tables) > 1:
            raise InputError(
                f"{self.lines.stream.location}: several lists could be the rows: {listed(tables)}."
                " Choose one with --key."
            )
        if tables:
            chosen = f"{self.key}.".startswith(tables[0] + ".")  # then --key names the whole path
            return [{tables[0]: row} if chosen else row for row in lists[tables[0]]]
        columns = [name for name, value in lists.items() if self.entries or _is_matrix(value)]
        columns = [name for name in columns if name == self.key] or columns
        columns = [name for name in columns if names_vectors(name)] or columns
        if not columns:
            return None
        count = len(lists[columns[0]])
        if not (names_vectors(columns[0]) or columns[0] == self.key) and any(
            len(value) != count and _is_vector(value) for value in lists.values()
        ):
            return None
        # A short list of ids or labels leaves gaps, which are reported.
        kept = {name: value for name, value in lists.items() if len(value) == count or _names_entries(name)}
        return [
            {name: value[row] for name, value in kept.items() if row < len(value)}
            for row in range(max(map(len, kept.values())))
        ]

    def _malformed(self, line: int, error: json.JSONDecodeError) -> InputError:
        return InputError(
            f"{self.lines.stream.location}: line {line:,} is not a whole JSON value ({error.msg})."
            " Mend it; the file may be truncated."
        )


def _names_entries(name: str) -> bool:
    return names_ids(name) or (names_labels(name) and not name.endswith("classes"))


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and are_numbers(value[:8]) and any(item is not None for item in value)


def _is_matrix(value: list[Any]) -> bool:
    return any(map(_is_vector, value))


def _holds_vector(record: dict[str, Any]) -> bool:
    return any(_is_vector(value) or names_vectors(name) for name, value in _flattened(record).items())


def _leaves(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        name = prefix + key.strip()
        if not isinstance(value, dict):
            yield name, value
        elif value.get("type") == 0 and value.keys() == {"type", "size", "indices", "values"}:
            entries = dict(zip(value["indices"], value["values"], strict=True))  # a sparse vector of Spark
            yield name + ".values", [entries.get(index, 0.0) for index in range(value["size"])]
        else:
            yield from _leaves(value, name + ".")


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    """Nested keys as `outer.inner`. A list of objects gives the vectors in it, as the rows of a matrix."""
    flat = dict(_leaves(record))
    for name, value in list(flat.items()):
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            for item in value:
                for key, inner in _flattened(item).items():
                    if _is_vector(inner) or names_vectors(key):
                        flat.setdefault(f"{name}.{key}", []).append(inner)
    return flat
