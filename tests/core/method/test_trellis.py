from itertools import product

import numpy as np
import pytest

from hch_core.method.trellis import STEPS, fitted_scales, levels_of, symbols_for


def test_the_path_is_the_best_of_all_that_the_symbols_can_name():
    bits = np.array([3, 2, 2, 1, 1, 1])
    every = levels_of(np.uint8(list(product(*(range(2**count) for count in bits)))), bits)
    values = np.float32(np.random.default_rng(0).normal(size=(70, 6)) * 2.0**bits / 2)
    least = np.square(values[:, None] - every).sum(axis=2).min(axis=1)
    found = np.square(values - levels_of(symbols_for(values, bits), bits)).sum(axis=1)
    assert found == pytest.approx(least, rel=1e-4)


# The errors of the best scalar quantisers of normal values, with any levels (Max, 1960).
@pytest.mark.parametrize(("count", "scalar"), [(1, 0.3634), (2, 0.1175), (3, 0.03454), (4, 0.009497)])
def test_it_beats_every_scalar_quantiser_of_as_many_bits(count, scalar):
    values = np.random.default_rng(0).standard_normal((300, 256), np.float32)
    bits, steps = np.full(256, count), np.full(256, STEPS[count], np.float32)
    steps = fitted_scales(values, bits, steps)[:, None] * steps
    error = np.square(values - steps * levels_of(symbols_for(values / steps, bits), bits)).mean()
    assert 4.0**-count < error < 0.95 * scalar
