"""Radius search by multi-index hashing (Norouzi, Punjani and Fleet).

Two codes within radius R agree exactly on at least one of R + 1 disjoint keys. Each key gets a copy of the
codes sorted by it, so that a bucket is a short stretch for the ordinary scan.
"""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import kernel
from hch_core.search.popcount import as_groups

_MOST_TABLES = 8
_KEY_BITS = 22


def key_fields(bits: int, count: int, radius: int) -> list[tuple[int, int]]:
    """The first bit and length of each table's key; none where the keys would be too short to beat a scan."""
    share = bits // (radius + 1)
    length = min(share, _KEY_BITS, count.bit_length())
    if radius >= _MOST_TABLES or 1 << length < 8 * (radius + 1):
        return []
    return [(table * share, length) for table in range(radius + 1)]


def _keys(words: Matrix, field: tuple[int, int]) -> Vector:
    (word, shift), length = divmod(field[0], 64), field[1]
    keys = words[:, word] >> np.uint64(shift)
    if shift + length > 64:
        keys |= words[:, word + 1] << np.uint64(64 - shift)
    return (keys & np.uint64((1 << length) - 1)).view(np.int64)


class MultiIndex:
    """The tables lie end to end in `groups`, with their codes' row numbers in `rows`."""

    def __init__(self, words: Matrix, fields: list[tuple[int, int]]) -> None:
        starts, rows = zip(
            *(_bucket_sort(_keys(words, field), 1 << field[1]) for field in fields), strict=True
        )
        self._fields, self._starts = fields, [each + table * len(words) for table, each in enumerate(starts)]
        self.rows = np.concatenate(rows)
        self.groups = as_groups(words[self.rows])

    def buckets(self, queries: Matrix, radius: int) -> tuple[Matrix, Matrix]:
        """Where each query's bucket starts and stops, in as many tables as the radius needs."""
        keys = [_keys(queries, field) for field in self._fields[: radius + 1]]
        starts, stops = (
            np.stack([table[key + end] for table, key in zip(self._starts, keys, strict=False)], axis=1)
            for end in (0, 1)
        )
        return starts, stops


@kernel
def _bucket_sort(keys: Vector, buckets: int) -> tuple[Vector, Vector]:
    starts = np.zeros(buckets + 2, np.int64)
    for key in keys:
        starts[key + 2] += 1
    starts, rows = np.cumsum(starts), np.empty(len(keys), np.int64)
    for row, key in enumerate(keys):
        rows[starts[key + 1]] = row
        starts[key + 1] += 1
    return starts[:-1], rows
