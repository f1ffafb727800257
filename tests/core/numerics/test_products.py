import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hch_core.numerics.products import as_panels, product


@given(st.integers(1, 70), st.integers(1, 40), st.integers(1, 40))
def test_a_product_is_numpys_and_each_row_is_the_same_alone(count, depth, width):
    rng = np.random.default_rng(count)
    rows, matrix = (
        rng.standard_normal((count, depth), np.float32),
        rng.standard_normal((depth, width), np.float32),
    )
    found = product(rows, panels := as_panels(matrix))
    np.testing.assert_allclose(found[:, :width], np.float64(rows) @ matrix, atol=1e-5)
    assert not found[:, width:].any()
    np.testing.assert_array_equal(np.vstack([product(row[None], panels) for row in rows]), found)
