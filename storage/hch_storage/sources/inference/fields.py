"""The columns of a table, and the signs that one of them is no measurement."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hch_core.arrays import Array
from hch_storage.sources.inference.names import squeezed
from hch_storage.sources.refusals import shown

WIDEST_BOX = 4  # so few numbers are more often a point, a colour or a box than an embedding
Kind = Literal["number", "text", "list", "other", "blank"]

_INDEX_NAME = re.compile(r"index|idx|row|rownum(ber)?|rownames|no|nr|(index)?level\d+|unnamed\d+")
_FEWEST_TO_JUDGE = 4  # rows, or columns, that it takes to see a pattern


@dataclass(frozen=True, eq=False)
class Field:
    """A column of a table, with its first values: floats for numbers, strings for text.

    The sample of a column of lists has no rows, and is as wide as the first list.
    """

    number: int  # from 1
    name: str  # empty where it has none
    kind: Kind
    sample: Array
    is_index: bool = False  # the file itself marks it as the row index
    holds_floats: bool = False  # lists of them, nested in a way that cannot be read
    is_partition: bool = False  # the table's files are sorted into folders by it

    def __str__(self) -> str:
        return shown(self.name) or f"column {self.number}"

    @property
    def is_whole(self) -> bool:
        present = self.sample[np.isfinite(self.sample)]
        return bool(present.size and (present == np.round(present)).all())

    @property
    def is_distinct(self) -> bool:
        return len(set(self.sample.tolist())) == len(self.sample)

    @property
    def varies(self) -> bool:
        return len(set(self.sample.tolist())) > 1

    @property
    def is_count(self) -> bool:
        if self.kind != "number" or len(self.sample) < _FEWEST_TO_JUDGE:
            return False
        return self.is_whole and bool((self.sample[1:] == self.sample[:-1] + 1).all())

    @property
    def is_row_index(self) -> bool:
        return self.is_index or self.name == "#" or bool(_INDEX_NAME.fullmatch(squeezed(self.name)))


def odd_columns(numbers: list[Field]) -> list[Field]:
    """The whole-numbered columns that stand out from the others, as labels or ids would."""
    if len(numbers) < 3 or len(numbers[0].sample) < _FEWEST_TO_JUDGE:
        return []
    odd = [field for field in _outside_series(numbers) if field.is_whole]
    if all(field.is_whole for field in numbers):
        return odd or _one_too_many(numbers)
    # Rows sorted by class make a label constant in the sample, but so are the borders of images.
    return (
        odd
        or _at_the_ends(numbers, [field.is_whole and field.varies for field in numbers])
        or _at_the_ends(numbers, [field.is_whole for field in numbers])
    )


def _outside_series(numbers: list[Field]) -> list[Field]:
    """The columns named otherwise than a majority such as f0, f1, f2."""
    stems = [re.sub(r"\d+", "#", field.name) for field in numbers]
    series, length = Counter(stems).most_common(1)[0]
    if "#" not in series or length < max(len(numbers) / 2, 2):
        return []
    return [field for field, stem in zip(numbers, stems, strict=True) if stem != series]


def _at_the_ends(numbers: list[Field], marked: list[bool]) -> list[Field]:
    """The marked columns, if they all lie at the ends of the table."""
    first, last = marked.index(False), len(marked) - marked[::-1].index(False)
    return [] if any(marked[first:last]) else numbers[:first] + numbers[last:]


def _one_too_many(numbers: list[Field]) -> list[Field]:
    """The end columns of a table one column wider than a square image or a usual descriptor."""
    width = len(numbers) - 1
    is_usual = width % 64 == 0 or (width > 64 and math.isqrt(width) ** 2 == width)
    ends = [numbers[0], numbers[-1]] if is_usual else []
    return [field for field in ends if field.varies] or ends
