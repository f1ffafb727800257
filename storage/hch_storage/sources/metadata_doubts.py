"""Warnings for a column of metadata whose type may not be the one that was meant."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from hch_storage.sources.refusals import shown
from hch_storage.sources.text.values import is_code, is_null, looks_typed, parsed
from hch_storage.tables.exact_casts import INTEGER
from hch_storage.tables.metadata import DATE, TIME, ZONED
from hch_storage.tables.table import Nullable

_JUDGED_CELLS = 1000
_FRACTION = re.compile(r"[0-9]+\.([0-9]+)")

_log = logging.getLogger("hch")


def warn_if_mistyped(title: str, texts: Sequence[str]) -> None:
    """Where most of a column that stays text looks like numbers or dates."""
    cells = [text for text in texts if not is_null(text)]
    judged = cells[:_JUDGED_CELLS]
    if 2 * sum(map(looks_typed, judged)) <= len(judged) or any(map(is_code, judged)):
        return
    blamed = next(filter(_is_only_text, cells), max(cells, key=len))
    _log.warning(
        f"{title}: is kept as text, because of cells such as {shown(blamed)!r}, so --where cannot order it."
        " Write numbers plainly, and dates as 2024-10-20, or name its type with --types."
    )


def _is_only_text(cell: str) -> bool:
    for dtype in (INTEGER, DATE):
        with suppress(ValueError):
            return not parsed([cell], dtype, "")
    return True


def warn_of_versions(title: str, name: str, texts: Sequence[str]) -> None:
    """Numbers end in a zero only to fill up a fixed width. Beside 1.9, 1.10 is likely a version."""
    fractions = {match[1]: match[0] for match in map(_FRACTION.fullmatch, texts) if match}
    shortest = min(map(len, fractions), default=0)
    if odd := [text for digits, text in fractions.items() if digits.endswith("0") and len(digits) > shortest]:
        _log.warning(
            f"{title}: is read as numbers, so {odd[0]} is the same as {float(odd[0])}."
            f" If its cells are versions or codes, pass --types {name}:text."
        )


def warn_of_zones(name: str, columns: Mapping[str, Nullable]) -> None:
    files = {column.trait == ZONED: file for file, column in columns.items() if column.values.dtype == TIME}
    if len(files) > 1:
        _log.warning(
            f"{files[False]}: its times in {shown(name)} have no zone, but those in {files[True]} have."
            " They are taken to be in UTC. If they are local times, save them with their zone."
        )
