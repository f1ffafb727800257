import numpy as np
import pytest

from hch_core.numerics.compiled import strict_kernel
from hch_core.numerics.lanes import store
from hch_core.numerics.vector_products import WIDE, Quantized, panel_product, quantize, widened

ROWS = 150  # which fill no whole group
PLACES = np.arange(ROWS)
VECTORS = {
    "ones": np.ones(ROWS),
    "minus ones": -np.ones(ROWS),
    "signs in turn": (-1.0) ** PLACES,
    "signs by pairs": (-1.0) ** (PLACES // 2),
    "all round up": np.where(PLACES < 16, 15.5, 0),
    "one spike": np.where(PLACES == ROWS - 1, -7, 0),
    "normal": np.random.default_rng(0).normal(size=ROWS),
}


@strict_kernel
def product(vector, matrix, integers):
    step, excess = quantize(vector, True, integers)
    out = np.empty(WIDE, np.float32)
    store(out, 0, panel_product(integers, excess, matrix, 0))
    return step, out


@pytest.mark.parametrize("name", VECTORS)
def test_a_product_in_bytes_is_exact_even_where_its_sums_are_largest(name):
    vector = np.pad(VECTORS[name], (0, widened(ROWS) - ROWS)).astype(np.float32)
    columns = np.random.default_rng(1).integers(-127, 128, (WIDE, ROWS), np.int8)
    columns[0], columns[1] = 127, -127
    columns[2] = 127 * np.sign(VECTORS[name])
    columns[3] = -columns[2]
    integers = np.empty(len(vector), np.uint8)

    step, found = product(vector, Quantized.of_integers(columns, np.ones(WIDE, np.float32)), integers)

    rounded = integers.view(np.int8).astype(np.int64)
    np.testing.assert_array_equal(found, columns @ rounded[:ROWS])
    np.testing.assert_allclose(rounded * step, vector, atol=0.501 * step)
    assert np.abs(rounded).max() >= 15
