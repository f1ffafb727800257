"""A whole vector in one cell, as JSON holds it or as a program prints it."""

import re
from typing import Any

from hch_storage.sources.inference.fields import WIDEST_BOX
from hch_storage.sources.text.numbers import is_missing, is_number

ELLIPSIS = "..."  # NumPy and PyTorch print it for the middle of a long vector

_BRACKETED = re.compile(r"\[[^\[\]()]*\]|\{.*\}", re.DOTALL)
_SCALAR = re.compile(r"[A-Za-z][\w.]*\('?([-+\w.]+)'?(?:, *\w+=[^(),]*)*\)")  # np.float32(0.5), tensor(0.5)
# One pair of innermost brackets, within more brackets or calls: [[1, 2]], tensor([1, 2], device='cpu')
_WRAPPED = re.compile(r"(?:[\[(<]|[A-Za-z][\w.]*\()[^\]]*\[([^\[\]]*)\][^\[]*[\])>]|\[([^\[\]]*)\]")
_TUPLE = re.compile(r"\w*\(([^()]*)\)")
_FEWEST_FRACTIONS, _FEWEST_INTEGERS = 3, 8  # that make a list, where no square brackets mark one


def list_items(cell: Any, bare: bool = True) -> list[Any] | None:
    """The items of a list, or of a matrix of one row; None for any other cell.

    With `bare`, a run of numbers without square brackets is a list too.
    """
    if not isinstance(cell, str):
        while isinstance(cell, list) and len(cell) == 1 and isinstance(cell[0], list):
            cell = cell[0]
        return cell if isinstance(cell, list) else None
    text = cell.strip()
    if _BRACKETED.fullmatch(text):
        return _separated(text[1:-1])
    if text.endswith(("]", ")", ">")):
        text = text[0] + _SCALAR.sub(r"\1", text[1:]) if text[0] in "[(" else text
        if text.count("]") == text.count("[") and (wrapped := _WRAPPED.fullmatch(text)):
            items = _separated(wrapped[1] or wrapped[2] or "")
            return items if not items or are_numbers(items) else None
        text = found[1] if (found := _TUPLE.fullmatch(text)) else text
    return _bare_items(text) if bare else None


def are_numbers(items: list[Any] | None) -> bool:
    return bool(items) and all(is_number(i) or is_missing(i) or i == ELLIPSIS for i in items or ())


def is_vector(cell: Any) -> bool:
    """Whether a cell is a list of numbers, and either marked as one or too long to be anything else."""
    items = list_items(cell) or []
    return are_numbers(items) and (len(items) > WIDEST_BOX or list_items(cell, bare=False) is not None)


def is_absent(cell: Any) -> bool:
    """Whether a cell of vectors holds none: it is missing, or an empty list."""
    return is_missing(cell) or list_items(cell, bare=False) == []


def _separated(text: str) -> list[str]:
    return [item.strip("'\"") for item in text.replace(",", " ").split()]


def _bare_items(text: str) -> list[str] | None:
    items = [item.strip() for item in text.split(next((mark for mark in ";|," if mark in text), None))]
    enough = len(items) >= (_FEWEST_FRACTIONS if "." in text else _FEWEST_INTEGERS)
    return items if enough and is_number(items[0]) and are_numbers(items) and not is_number(text) else None
