import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hch_core.numerics.membership import are_among

INTEGERS = st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-5, 5))


@given(INTEGERS, INTEGERS)
def test_membership_is_that_of_a_set(values, wanted):
    found = are_among(np.array(values, np.int64), np.array(wanted, np.int64))
    assert found.tolist() == [value in set(wanted) for value in values]
