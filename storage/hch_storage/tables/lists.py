"""Metadata whose values are lists. Each is stored as JSON text, with every item on a line of its own."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector

EMPTY_LISTS, INTEGER_LISTS, FLOAT_LISTS, TEXT_LISTS = LIST_TRAITS = ("lists", "integers", "floats", "texts")


def list_text(items: Sequence[Any]) -> str:
    return "[\n" + "\n,\n".join(map(json.dumps, items)) + "\n]"


def as_lists(texts: Array) -> Array:
    """Objects of the same shape. None stays."""
    lists = (text and json.loads(text) for text in texts.ravel().tolist())
    return np.fromiter(lists, object, texts.size).reshape(texts.shape)


def containing(texts: Array, item: Any) -> Vector:
    """JSON escapes any line break within an item, so a whole line is a whole item."""
    is_whole = not isinstance(item, str) and float(item).is_integer() and float(item) == item
    met = np.zeros(len(texts), bool)
    for spelled in {json.dumps(each) for each in ((int(item), float(item)) if is_whole else (item,))}:
        met |= np.strings.find(texts, f"\n{spelled}\n") >= 0
    return met
