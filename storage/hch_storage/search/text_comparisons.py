"""Conditions on a column of text: patterns, and whether the alphabet is the order that was meant."""

import re

import numpy as np

from hch_core.arrays import Array, Vector, spans
from hch_storage.sources.text.values import is_null, looks_typed

_JUDGED_TEXTS = 1000
_TEXTS_AT_ONCE = 1 << 16
# With each digit as a zero: whole numbers, and ISO dates and times without an offset.
_SORTS_RIGHT = re.compile(r"0+(\.0+)?|0000-00(-00([T ]00:00(:00(\.0+)?)?Z?)?)?")


def matching(texts: Array, pattern: str, ignore_case: bool) -> Vector:
    """Which meet a pattern of SQL's `like`, in which a backslash escapes."""
    import pyarrow as pa
    import pyarrow.compute

    wild = {"%": ".*", "_": "."}
    parts = (wild.get(part) or f"\\x{{{ord(part[-1]):x}}}" for part in re.findall(r"(?s)\\?.", pattern))
    expression, met = rf"(?s)\A{''.join(parts)}\z", np.empty(len(texts), bool)
    for span in spans(len(texts), _TEXTS_AT_ONCE):
        some = pa.array(texts[span].tolist(), pa.large_string())
        met[span] = pyarrow.compute.match_substring_regex(some, expression, ignore_case=ignore_case)
    return met


def misordered(texts: Array, known: Vector | None, bound: str) -> str | None:
    """One of the texts, if they look like numbers or dates that the alphabet may order otherwise.

    It orders them alike where all have the same digits in the same places, as 007 and 012 have.
    """
    present = np.arange(len(texts)) if known is None else np.flatnonzero(known)
    judged = [
        text for text in texts[present[:: len(present) // _JUDGED_TEXTS + 1]].tolist() if not is_null(text)
    ]
    alike = list(filter(looks_typed, judged))
    if 2 * len(alike) <= len(judged):
        return None
    shape, wanted = _shape(alike[0]), _shape(bound)
    is_day_of_times = wanted == "0000-00-00" and shape.startswith(wanted)
    is_even = set(map(_shape, judged)) == {shape} and (np.strings.str_len(texts)[present] == len(shape)).all()
    return (
        None
        if is_even and _SORTS_RIGHT.fullmatch(shape) and (wanted == shape or is_day_of_times)
        else alike[0]
    )


def _shape(text: str) -> str:
    return re.sub("[0-9]", "0", text)
