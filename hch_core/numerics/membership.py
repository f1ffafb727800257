"""Which of many integers are among some others. `numpy.isin` would sort them all."""

import numpy as np

from hch_core.arrays import Vector
from hch_core.numerics.compiled import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel
def are_among(values: Vector, wanted: Vector) -> Vector:
    """For each of the int64 `values`, by a hash table of `wanted` with linear probing."""
    bits = 16
    while 1 << bits < 3 * len(wanted):
        bits += 1
    table, used = np.empty(1 << bits, np.int64), np.zeros(1 << bits, np.bool_)
    shift, last, found = np.uint64(64 - bits), np.uint64(len(table) - 1), np.empty(len(values), np.bool_)
    for i in range(len(wanted) + len(values)):
        value = wanted[i] if i < len(wanted) else values[i - len(wanted)]
        place = np.uint64(value) * _GOLDEN >> shift
        while used[place] and table[place] != value:
            place = place + np.uint64(1) & last
        if i < len(wanted):
            table[place], used[place] = value, True
        else:
            found[i - len(wanted)] = used[place]
    return found
