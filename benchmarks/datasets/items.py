"""A set's items as its source has them, before they become vectors."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hch_core.arrays import Arrays, Matrix


@dataclass(frozen=True)
class Items:
    contents: Sequence[str | bytes]
    tags: Sequence[Any]  # a label or a day for each

    def shuffled(self, rng: np.random.Generator) -> "Items":
        order = rng.permutation(len(self.contents))
        return Items([self.contents[i] for i in order], [self.tags[i] for i in order])

    def __getitem__(self, span: slice) -> "Items":
        return Items(self.contents[span], self.tags[span])


Splits = dict[str, Items]


def digest_of(splits: Splits) -> str:
    """Of the items in any order, since a model's output differs between processors in its last bits."""
    total = 0
    for name, items in splits.items():
        for content, tag in zip(items.contents, items.tags, strict=True):
            data = content.encode() if isinstance(content, str) else content
            total += int.from_bytes(hashlib.sha256(f"{name} {tag} ".encode() + data).digest())
    return f"{total % (1 << 64):016x}"


def labelled(splits: Splits, vectors: dict[str, Matrix]) -> Arrays:
    """With the classes numbered in the order of their names."""
    classes = np.unique(splits["train"].tags)
    return vectors | {
        f"{name}_labels": np.searchsorted(classes, splits[name].tags).astype(np.int16) for name in vectors
    }
