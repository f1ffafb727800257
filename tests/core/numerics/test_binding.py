import gc

import numba
import numpy as np

from hch_core.numerics.binding import bound, fixed_at


@numba.njit
def weighted(kind, address, vector):
    (matrix, empty), (is_negative, scale), offsets = fixed_at(kind, address)
    total = (matrix[1] * vector).sum() * scale + offsets[0] + offsets[1] + len(empty)
    return -total if is_negative else total


def test_a_bound_call_keeps_its_arrays_alive_and_sees_what_is_written_to_them():
    matrix, vector = np.arange(6.0).reshape(2, 3), np.float32([1, 10, 100])
    call = bound(weighted, ((matrix, np.empty(0, np.uint8)), (True, 0.5), (7, 8)), vector)
    assert call(vector) == -(543 / 2 + 15)
    matrix[1, 2] = 7
    del matrix
    gc.collect()
    _would_take_its_memory = [np.zeros((2, 3)) for _ in range(100)]
    assert [call(vector) for _ in range(3)] == [-(743 / 2 + 15)] * 3
