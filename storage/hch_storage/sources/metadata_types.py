"""The one rule for the types of metadata. It serves every format, the joining of shards, and added rows.

Cells of text take the type that all of them have. Columns join in a type that holds every value unchanged,
and otherwise they are refused. A column without values has no type. Only --types may change a value.
"""

import ast
import json
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import DamageError, InputError
from hch_storage.sources.metadata_doubts import warn_if_mistyped, warn_of_versions, warn_of_zones
from hch_storage.sources.refusals import shown
from hch_storage.sources.text.values import NULL_MARKS, from_lists, is_null, parsed
from hch_storage.tables.columns import all_pieces, read_all
from hch_storage.tables.exact_casts import FLOAT, INTEGER, exactly, holding_types
from hch_storage.tables.lists import EMPTY_LISTS, LIST_TRAITS, TEXT_LISTS
from hch_storage.tables.metadata import DATE, TIME, ZONED, in_memory, joined_nullable, kind_of
from hch_storage.tables.table import Cells, Nullable

_BOOLEAN = np.dtype(bool)
_DECLARED: dict[str, np.dtype] = {
    "text": TEXT,
    "int": INTEGER,
    "float": FLOAT,
    "bool": _BOOLEAN,
    "date": DATE,
    "timestamp": TIME,
}
_TRUTHS = dict.fromkeys(("1", "1.0", "yes", "y", "t"), "true") | dict.fromkeys(
    ("0", "0.0", "no", "n", "f"), "false"
)

_log = logging.getLogger("hch")


def guessed(column: Nullable | None) -> Nullable | None:
    """In the type that all its cells have. Those that are text stay as they are."""
    if not (column and column.cells):
        return _with_values(column)
    texts = _texts(column)
    for dtype in (DATE,) if column.cells.are_quoted else (_BOOLEAN, INTEGER, DATE):
        with suppress(ValueError):
            if found := parsed(texts, dtype, column.cells.decimal):
                return found
    return column


def typed(file: str, name: str, column: Nullable | None) -> Nullable | None:
    """In its own type, with a warning where that may not be the one that was meant."""
    found, title = guessed(column), _title(file, name)
    if not (column and found):
        return None
    if found.is_ranked:
        _log.warning(
            f"{title}: its categories lose their order, and --where orders them by the alphabet."
            " Filter them with `in`, or keep their codes as a column of numbers."
        )
    if found.cells:
        warn_if_mistyped(title, _texts(column))
    elif column.cells and found.values.dtype == FLOAT:
        warn_of_versions(title, name, _texts(column))
    return _as_text(title, name, found)


def declared(file: str, name: str, column: Nullable | None, type_name: str) -> Nullable | None:
    """In the type that --types names."""
    if not (column := _with_values(column)):
        return None
    if type_name == "list":
        return _as_lists(_title(file, name), column)
    if (dtype := _DECLARED[type_name]) == TEXT:
        if column.values.dtype == TEXT:
            return Nullable(column.values, column.known)
        return in_memory(np.array(_texts(column), TEXT), read_all(column.known))
    try:
        if kind_of(column.values.dtype) != kind_of(dtype):
            texts = [_plainly(text, dtype) for text in _texts(column)]
            column = parsed(texts, dtype, (column.cells or Cells()).decimal, exact=False)
        if column and dtype == FLOAT and column.values.dtype.kind in "iu":
            return in_memory(read_all(column.values).astype(FLOAT), read_all(column.known))
        return (
            column if not column or column.values.dtype.kind == dtype.kind == "f" else exactly(column, dtype)
        )
    except ValueError as error:
        raise InputError(
            f"{_title(file, name)}: holds {shown(str(error))!r}, which is no {type_name}, as --types wants."
            " Mend that value, or name another type."
        ) from None


def joined(
    name: str, files: Sequence[str], parts: Sequence[Nullable | None], counts: Sequence[int]
) -> Nullable | None:
    """The shards of a column, end to end. If all are cells of text, they still have no type."""
    having = {number: part for number, part in enumerate(parts) if part and _with_values(part)}
    _check_lists(name, {files[number]: part for number, part in having.items()})
    cells = [part.cells for part in having.values() if part.cells]
    marks = {each.decimal for each in cells} - {""}
    is_untyped = len(cells) == len(having) and len(marks) <= 1
    if not is_untyped:
        having = _in_one_type(name, files, having)
    whole = joined_nullable([having.get(number) for number in range(len(parts))], counts)
    if whole and is_untyped:
        return replace(whole, cells=Cells("".join(marks), all(each.are_quoted for each in cells)))
    return whole


def following(
    file: str, name: str, column: Nullable, stored: Nullable, may_round: bool = False
) -> Nullable | None:
    """For rows that are to follow a run's `stored` ones. The run's type widens only if its values allow."""
    title, dtype = _title(file, name), stored.values.dtype
    if stored.trait in LIST_TRAITS and column.cells:
        column = _as_lists(title, column)
    _check_lists(name, {"the run": stored} | ({file: column} if _with_values(column) else {}))
    try:
        found = _in_kind(title, name, column, dtype)
        if not found or dtype == TEXT:
            return found
        warn_of_zones(name, {file: found, "the run": stored})
        if may_round and dtype.kind == found.values.dtype.kind == "f":
            return in_memory(read_all(found.values).astype(dtype), read_all(found.known))
        return _beside(found, stored)
    except DamageError:
        raise
    except ValueError as error:
        remedy = "Give values of that type, or train again and name a wider one with --types"
        if dtype.kind == "f":
            remedy += f". To round the new values, add them with --types {name}:float"
        raise InputError(
            f"{title}: holds {shown(str(error))!r}, but in the run that column has {kind_of(dtype)}"
            f" ({dtype}), and no type holds both unchanged. {remedy}."
        ) from None


def _beside(column: Nullable, stored: Nullable) -> Nullable:
    dtype = stored.values.dtype
    try:
        return exactly(column, dtype)
    except ValueError as misfit:
        # Read here, since the loop would take damage for a misfit.
        stored = in_memory(read_all(stored.values), read_all(stored.known))
        # Readers widen the stored values as NumPy does, which would turn a float32's 0.1 into 0.100000001.
        for wider in holding_types([dtype, column.values.dtype]) if dtype.kind != "f" else ():
            with suppress(ValueError):
                exactly(stored, np.result_type(dtype, wider))
                return exactly(exactly(column, np.result_type(dtype, wider)), wider)
        raise misfit from None


def _in_one_type(name: str, files: Sequence[str], parts: dict[int, Nullable]) -> dict[int, Nullable]:
    own = next((part.values.dtype for part in parts.values() if not part.cells), None)
    found = {}
    for number, part in parts.items():
        if part.cells and own is not None:
            with suppress(ValueError):
                if column := _in_kind(_title(files[number], name), name, part, own):
                    found[number] = column
                continue
        if column := typed(files[number], name, part) if part.cells else part:
            found[number] = column
    types = {column.values.dtype: files[number] for number, column in found.items()}
    warn_of_zones(name, {files[number]: column for number, column in found.items()})
    if len(types) <= 1:
        return found
    for dtype in holding_types(list(types)):
        with suppress(ValueError):
            return {number: exactly(column, dtype) for number, column in found.items()}
    raise _unjoinable(name, types)


def _unjoinable(name: str, files: Mapping[np.dtype, str]) -> InputError:
    first, *others = sorted(files, key=lambda dtype: dtype.kind)
    other = others[-1]
    held, other_held = (
        kind_of(each) if kind_of(first) != kind_of(other) else each for each in (first, other)
    )
    return InputError(
        f"{files[other]}: has {other_held} in {shown(name)}, but {files[first]} has {held}, and no type holds"
        f" both unchanged. Save every shard alike, or name a type, as in --types {name}:text."
    )


def _in_kind(title: str, name: str, column: Nullable, dtype: np.dtype) -> Nullable | None:
    """Text is read as values of that type's kind. ValueError holds a value of another."""
    if not _with_values(column):
        return None
    if column.values.dtype == TEXT != dtype:
        return parsed(_texts(column), dtype, (column.cells or Cells()).decimal)
    if kind_of(column.values.dtype) != kind_of(dtype):
        raise ValueError(read_all(column.values)[read_all(column.known)][0])
    return _as_text(title, name, column)


def _as_text(title: str, name: str, column: Nullable) -> Nullable | None:
    """Cells that remain text. A mark such as NA is a null, unless its format has a null of its own."""
    if not column.cells or column.cells.are_quoted:
        return replace(column, cells=None)
    texts = read_all(column.values)
    are_marks = np.fromiter((text.strip() in NULL_MARKS for text in texts.tolist()), bool, len(texts))
    known = read_all(column.known) & ~are_marks
    if are_marks.any():
        _log.warning(
            f"{title}: {are_marks.sum():,} cell(s) such as {texts[are_marks][0]!r} are taken for nulls."
            f" To keep them as text, pass --types {name}:text."
        )
        texts[are_marks] = ""
    return in_memory(texts, known) if known.any() else None


def _as_lists(title: str, column: Nullable) -> Nullable:
    """From text that spells them as JSON or Python does."""
    if column.trait in LIST_TRAITS:
        return column
    return from_lists(title, [None if is_null(text) else _literal(text) for text in _texts(column)])


def _literal(text: str) -> Any:
    for read in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError):
            return read(text.strip())
    return text


def _check_lists(name: str, columns: Mapping[str, Nullable]) -> None:
    held = {_list_kind(column.trait): file for file, column in columns.items()}
    if "single values" not in held:
        held.pop("lists", None)
    if len(held) > 1:
        (kind, file), (other_kind, other), *_ = held.items()
        raise InputError(
            f"{other}: has {other_kind} in {shown(name)}, but {file} has {kind}. Save them alike."
        )


def _list_kind(trait: str) -> str:
    if trait not in LIST_TRAITS:
        return "single values"
    return {EMPTY_LISTS: "lists", TEXT_LISTS: "lists of text"}.get(trait, "lists of numbers")


def _with_values(column: Nullable | None) -> Nullable | None:
    return column if column and any(piece.any() for piece in all_pieces(column.known)) else None


def _texts(column: Nullable) -> list[str]:
    """Its values as a text file would have them, and nulls as empty text."""
    values: Array = read_all(column.values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, timezone="UTC" if column.trait == ZONED else "naive")
    elif values.dtype.kind == "b":
        values = np.where(values, "true", "false")
    return np.where(read_all(column.known), values.astype(TEXT), "").tolist()


def _plainly(text: str, dtype: np.dtype) -> str:
    """Spellings that only a named type makes clear."""
    if dtype.kind == "b":
        return _TRUTHS.get(text.strip().lower(), text)
    if dtype.kind == "M":
        return re.sub(r"^([0-9]{4})/?([0-9]{2})/?([0-9]{2})(?![0-9])", r"\1-\2-\3", text.strip())
    return {"true": "1", "false": "0"}.get(text.strip().lower(), text)


def _title(file: str, name: str) -> str:
    return f"{file}[{shown(name)}]"
