"""The apostrophe that keeps a spreadsheet from running a cell of a CSV file as a formula."""

import re
from typing import Any

_FORMULA = re.compile(r"'*\s*[-+=@]")  # with any apostrophes of its own, so that no two texts become one
_NEGATIVE_INTEGER = re.compile(r"-[1-9][0-9]*")


def spreadsheet_safe(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NEGATIVE_INTEGER.fullmatch(value)
    return f"'{value}" if is_formula else value


def without_apostrophe(text: str) -> str:
    """Undo `spreadsheet_safe`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
