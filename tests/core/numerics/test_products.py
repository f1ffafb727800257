import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hch_core.numerics.products import as_panels, from_bfloat16, product, to_bfloat16


@given(st.integers(1, 70), st.integers(1, 40), st.integers(1, 40))
def test_a_product_is_numpys_and_each_row_is_the_same_alone(count, depth, width):
    rng = np.random.default_rng(count)
    rows, matrix = (
        rng.standard_normal((count, depth), np.float32),
        rng.standard_normal((depth, width), np.float32),
    )
    found = product(rows, panels := as_panels(matrix))
    np.testing.assert_allclose(found[:, :width], rows.astype(np.float64) @ matrix, atol=1e-5)
    assert not found[:, width:].any()
    np.testing.assert_array_equal(np.vstack([product(row[None], panels) for row in rows]), found)


def test_bfloat16_keeps_eight_bits_and_multiplies_as_its_floats_do():
    np.testing.assert_array_equal(
        to_bfloat16([1.0, -2.5, 1 + 2**-7, 1 + 2**-9]), [0x3F80, 0xC020, 0x3F81, 0x3F80]
    )
    rng = np.random.default_rng(0)
    rows, matrix = rng.standard_normal((5, 9), np.float32), rng.standard_normal((9, 16), np.float32)
    np.testing.assert_allclose(rounded := from_bfloat16(to_bfloat16(matrix)), matrix, rtol=2**-8)
    np.testing.assert_allclose(product(rows, to_bfloat16(as_panels(matrix))), rows @ rounded, atol=1e-5)
