"""Numbers as programs and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable
from typing import Any

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-"})

_TRUTH = {"true": 1.0, "false": 0.0}
_MINUS_SIGNS = str.maketrans("\u2212\u2013", "--")
_SPACERS = " \xa0\u202f\u2009'\u2019"
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{others}{_SPACERS}])\d{{3}}(\1\d{{3}})*({re.escape(mark)}\d*)?")
    for mark, others in ((".", ","), (",", "."), ("", ""))
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(rf"[-+\u2212\u2013]?(\d+([.,{_SPACERS}]\d{{3}})*([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_DRESSING = "$\u20ac\xa3\xa5%()[]'=\" \xa0"


def number(cell: Any, decimal: str) -> float:
    """The value of a cell, NaN if it is empty, or ValueError. An empty `decimal` allows a point only."""
    if cell is None:
        return math.nan
    if not isinstance(cell, str):
        return float(cell)
    text = cell.strip().lower().translate(_MINUS_SIGNS)
    if text in MISSING or text in _TRUTH:
        return _TRUTH.get(text, math.nan)
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if decimal == "," and "." in text:
        raise ValueError(cell)
    return float(text.replace(",", ".") if decimal == "," else text)


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str | float) and str(cell).strip().lower() in MISSING)


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under some decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    text = cell.strip()
    return bool(_NUMBER.fullmatch(text)) or text.lower().lstrip("+-") in ("inf", "infinity", *_TRUTH)


def is_int64(text: str) -> bool:
    """Whether `text` is just what Python prints for a signed integer of 64 bits."""
    return bool(_PLAIN_INTEGER.fullmatch(text)) and -(1 << 63) <= int(text) < 1 << 63


def is_quantity(cell: Any) -> bool:
    """Whether a cell is meant as a number, even one that `number` refuses, such as 12% or $3."""
    return is_number(cell.strip(_DRESSING) if isinstance(cell, str) else cell)


def decimal_mark(cells: Iterable[str], points_may_group: bool) -> tuple[str, str | None]:
    """The mark that the numeric `cells` prove, if any; and otherwise a cell that could be read two ways."""
    doubtful, has_plain = None, False
    for cell in map(str.strip, cells):
        marks = re.findall("[.,]", cell)
        if not marks:
            has_plain = True
        elif not _EITHER.fullmatch(cell):
            only_groups = len(marks) > 1 and len(set(marks)) == 1
            return ".,".replace(marks[0], "") if only_groups else marks[-1], None
        elif marks == [","] or (points_may_group and not doubtful):
            doubtful = cell
    return "", doubtful if doubtful and ("," in doubtful or has_plain) else None
