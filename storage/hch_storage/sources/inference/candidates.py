"""Which columns look like the vectors, by name or by content. Those are read or refused."""

import ast
import base64
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hch_core.errors import InputError
from hch_storage.sources.inference.fields import WIDEST_BOX, Field
from hch_storage.sources.inference.names import names_vectors, words

_SHORTEST_SERIES = 4
_FEWEST_BYTES = 16
_CELLS_JUDGED = 8
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})+(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_HEX = re.compile(r"(?:\\x|0x)?((?:[0-9a-fA-F]{2}){16,})")
_FRACTION = re.compile(r"-?\d*\.\d+(?:e[-+]?\d+)?")


def series_among(numbers: Sequence[Field]) -> list[Field]:
    """The columns numbered as emb_0, emb_1, ... are, where the others are plainly no part of the vectors."""
    by_stem = defaultdict(list)
    for field in numbers:
        if re.search(r"\d", field.name):
            by_stem[re.sub(r"\d+", "#", field.name)].append(field)
    if not (runs := [run for stem, run in by_stem.items() if len(run) > 1 and names_vectors(stem)]) or any(
        len(run) > sum(map(len, runs)) for run in by_stem.values()
    ):
        runs = [run for run in by_stem.values() if len(run) >= _SHORTEST_SERIES]
        # Several series among many single columns are a table of measurements.
        if sum(map(len, runs)) < len(numbers) * (0.5 if len(runs) == 1 else 0.9):
            return []
    return sorted((field for run in runs for field in run), key=lambda field: field.number)


def list_columns(name: str, fields: Sequence[Field]) -> list[Field]:
    """The columns of lists that may be the vectors; none where the numeric columns are."""
    lists = [field for field in fields if field.kind == "list"]
    if named := [field for field in lists if names_vectors(field.name)]:
        return named
    if any(field.sample.shape[1] >= 2 * WIDEST_BOX for field in lists):
        lists = [field for field in lists if field.sample.shape[1] > WIDEST_BOX]
    series = series_among([field for field in fields if field.kind == "number"])
    if not (series and names_vectors(series[0].name)):
        for field in fields:
            is_named = names_vectors(field.name) and _may_hide_vectors(field, bool(lists or series))
            if is_named or (not (lists or series) and _seems_vectors(field)):
                raise unreadable(name, field)
    return lists if any(field.sample.shape[1] >= len(series) for field in lists) else []


def unreadable(name: str, field: Field) -> InputError:
    cells = _present(field)
    if not cells:
        held = "no values" if field.kind != "other" else "nested values, not one list of numbers in each row"
    elif isinstance(cells[0], bytes) or (_as_bytes(cells[0]) and not _is_base64(cells[0])):
        held = "raw bytes, whose type of number is unknown; numpy.frombuffer decodes them"
    elif _as_bytes(cells[0]):
        held = "base64, whose type of number is unknown; base64.b64decode and numpy.frombuffer decode it"
    else:
        held = "something other than one list of numbers in each row"
    return InputError(
        f"{name}: {field} looks like the vectors, but holds {held}."
        " Save it as lists of numbers, or choose other columns with --key."
    )


def _present(field: Field) -> list[Any]:
    if field.sample.dtype != object:
        return []
    return [cell for cell in field.sample.tolist() if cell not in ("", None)][:_CELLS_JUDGED]


def _may_hide_vectors(field: Field, has_rival: bool) -> bool:
    """A single number is no vector, and neither are plain words beside something that may be one."""
    if field.kind == "number":
        return bool(field.sample.size and np.isnan(field.sample).all()) and not re.search(r"\d", field.name)
    cells = _present(field)
    is_prose = bool(cells) and not any(
        _as_bytes(cell) or len(re.findall(r"\d+", str(cell))) > 1 for cell in cells
    )
    return not (is_prose and (has_rival or words(field.name)[-1:] == ["features"]))


def _seems_vectors(field: Field) -> bool:
    cells = _present(field)
    packed = [_as_bytes(cell) for cell in cells]
    if len(set(map(len, packed))) == 1 and len(packed[0]) >= _FEWEST_BYTES:
        return len(set(packed)) > 1 and _are_floats(b"".join(packed))
    return field.holds_floats or sum(_is_mostly_fractions(str(cell)) for cell in cells) > len(cells) / 3


def _as_bytes(cell: Any) -> bytes:
    """The bytes that a cell holds, as they are, as Python prints them, or in hex or base64."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, bytes) else b""
    if cell.startswith(("b'", 'b"')):
        with suppress(ValueError, SyntaxError):
            return printed if isinstance(printed := ast.literal_eval(cell), bytes) else b""
    if digits := _HEX.fullmatch(cell):
        return bytes.fromhex(digits[1])
    return base64.b64decode(cell) if _is_base64(cell) else b""


def _is_base64(text: str) -> bool:
    return len(text) >= _FEWEST_BYTES and bool(_BASE64.fullmatch(text)) and not _HEX.fullmatch(text)


def _are_floats(packed: bytes) -> bool:
    """Hashes and other random bytes are spread over every exponent; measurements are not."""
    for dtype, most in (("<f2", 100), ("<f4", 1e6), ("<f8", 1e6)):
        if len(packed) % np.dtype(dtype).itemsize == 0:
            sizes = np.abs(np.frombuffer(packed, dtype))
            with np.errstate(invalid="ignore"):
                if (sizes < most).all() and (sizes > 1e-6).mean() > 0.4 and not packed.isascii():
                    return True
    return False


def _is_mostly_fractions(text: str) -> bool:
    fractions = _FRACTION.findall(text)
    return len(fractions) > WIDEST_BOX and sum(map(len, fractions)) > len(text) / 3
