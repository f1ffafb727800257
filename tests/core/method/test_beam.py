from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hch_core.method.beam import Beam
from hch_core.method.cell_decoders import first_decoder, fitted_decoder


def gaussian_cell(bits, columns=12, count=300):
    rng, spreads = np.random.default_rng(bits), np.geomspace(1, 0.3, columns)
    rows = np.float32(rng.standard_normal((count, columns)) * spreads)
    return rows, first_decoder(np.zeros(columns, np.float32), np.diag(spreads**2), bits, rng)


def losses(rows, cell):
    signs = 2.0 * Beam.of(cell.decoder, cell.damping).search(rows - cell.centre)[0] - 1
    return np.square(rows - cell.centre - signs @ cell.decoder).sum(axis=1)


@pytest.mark.parametrize(
    ("bits", "share", "excess"), [(1, 1, 1e-4), (5, 1, 1e-4), (9, 0.99, 1e-3), (14, 0.9, 0.01)]
)
def test_the_beam_finds_what_exhaustive_search_does_on_short_codes(bits, share, excess):
    """16 paths hold every choice of four bits, so up to five the beam is exhaustive itself."""
    rows, cell = gaussian_cell(bits)
    best = cdist(rows, np.array(list(product((-1, 1), repeat=bits))) @ cell.decoder, "sqeuclidean").min(
        axis=1
    )
    found = losses(rows, cell)
    assert np.mean(found <= best + 1e-4) >= share
    assert found.mean() <= best.mean() * (1 + excess)


@pytest.mark.parametrize("bits", [15, 16, 17, 50, 130])
def test_the_reported_loss_is_that_of_the_bits_and_beats_taking_signs(bits):
    rows, cell = gaussian_cell(bits, columns=40)
    reported = Beam.of(cell.decoder, cell.damping).search(rows)[1]
    np.testing.assert_allclose(reported, losses(rows, cell), rtol=2e-3, atol=1e-3)
    by_signs = np.square(rows - np.sign(rows @ cell.decoder.T) @ cell.decoder).sum(axis=1)
    assert reported.mean() < by_signs.mean()


def test_fitting_lowers_the_loss_where_the_start_is_off():
    rows, cell = gaussian_cell(20, count=2000)
    rows = 1.5 * rows + 0.5
    assert losses(rows, fitted_decoder(cell, rows)).mean() < 0.7 * losses(rows, cell).mean()
