"""Which columns look like the vectors, by name or by content. Those are read or refused."""

import base64
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hch_core.errors import InputError
from hch_storage.sources.inference.fields import Field
from hch_storage.sources.inference.names import names_vectors

_SHORTEST_SERIES = 4
_FEWEST_BYTES = 16
_CELLS_JUDGED = 8
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})+(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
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
    elif isinstance(cells[0], bytes):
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
    is_prose = bool(cells) and not any(_as_bytes(cell) or re.search(r"\d", str(cell)) for cell in cells)
    return not (has_rival and is_prose)


def _seems_vectors(field: Field) -> bool:
    cells = _present(field)
    packed = [_as_bytes(cell) for cell in cells]
    if len(set(map(len, packed))) == 1 and len(packed[0]) >= _FEWEST_BYTES:
        return _are_floats(b"".join(packed))
    return field.holds_floats or (bool(cells) and all(_is_mostly_fractions(str(cell)) for cell in cells))


def _as_bytes(cell: Any) -> bytes:
    if isinstance(cell, str) and len(cell) >= _FEWEST_BYTES and _BASE64.fullmatch(cell):
        return base64.b64decode(cell)
    return cell if isinstance(cell, bytes) else b""


def _are_floats(packed: bytes) -> bool:
    """Hashes and other random bytes are spread over every exponent; measurements are not."""
    for dtype, most in (("<f2", 100), ("<f4", 1e6), ("<f8", 1e6)):
        if len(packed) % np.dtype(dtype).itemsize == 0:
            sizes = np.abs(np.frombuffer(packed, dtype))
            with np.errstate(invalid="ignore"):
                if (sizes < most).all() and (sizes > 1e-6).any() and not packed.isascii():
                    return True
    return False


def _is_mostly_fractions(text: str) -> bool:
    fractions = _FRACTION.findall(text)
    return len(fractions) >= _SHORTEST_SERIES and sum(map(len, fractions)) > len(text) / 3 and len(text) > 24
