import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hch_core.numerics.nearest import nearest


@pytest.mark.parametrize("count", [1535, 1536, 1543])
def test_rows_among_themselves_find_scipys_nearest_on_both_sides_of_mirroring(count):
    rows = np.random.default_rng(0).integers(-9, 10, (count, 5)).astype(np.float32)  # exact, and full of ties
    squares = cdist(rows, rows, "sqeuclidean")
    distances, ids = nearest(rows, rows, 21)
    np.testing.assert_array_equal(ids, np.argsort(squares, axis=1, kind="stable")[:, :21])
    np.testing.assert_array_equal(distances, np.take_along_axis(squares, ids, axis=1))
