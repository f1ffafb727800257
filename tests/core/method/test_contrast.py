import numpy as np
import pytest

from hch_core.method.adam import Adam
from hch_core.method.contrast import (
    FAR_WIDTH,
    NEAR_TEMPERATURE,
    SOFTENING,
    Inputs,
    Loss,
    Weights,
    gradient,
)


def problem(bits, anchors=9):
    rng = np.random.default_rng(0)
    near = min(anchors, 3)
    batch = Inputs(
        rng.standard_normal((24, 5), np.float32),
        rng.integers(anchors or 1, size=(24, near), dtype=np.uint16),
        rng.random((24, near), np.float32),
    )
    shapes = (5, bits), (anchors, bits), (bits,)
    return Weights(*(rng.standard_normal(shape, np.float32) / 4 for shape in shapes)), batch


def loss(weights, batch, sharpness, detail, slack):
    """The formula of docs/method.md, in float64."""
    linear, anchored, bias = (part.astype(np.float64) for part in weights)
    projections = batch.reduced @ linear + np.einsum("ia,iab->ib", batch.shares, anchored[batch.ids]) + bias
    soft = np.tanh(sharpness * projections)
    rows, far, others, near = np.split(soft / np.sqrt((soft**2).sum(axis=1, keepdims=True) + SOFTENING), 4)
    gaps = np.maximum(1 - slack - rows @ far.T, 0)
    kernels = 1 / (FAR_WIDTH + gaps**2), np.exp(others @ near.T / NEAR_TEMPERATURE)
    far_loss, near_loss = (-np.log(k.diagonal() / k.sum(axis=1)).sum() for k in kernels)
    return far_loss + detail * near_loss


@pytest.mark.parametrize(("bits", "anchors"), [(1, 9), (7, 9), (7, 0)])
@pytest.mark.parametrize(
    ("sharpness", "detail", "slack"), [(1.0, 0.0, 0.0), (2.5, 0.1, 0.5), (1.5, 3.0, 0.0)]
)
def test_the_gradient_matches_finite_differences(bits, anchors, sharpness, detail, slack):
    weights, batch = problem(bits, anchors)
    exact = [part.astype(np.float64) for part in weights]
    for part, found in zip(exact, gradient(weights, batch, sharpness, Loss(detail, slack)), strict=True):
        expected = np.zeros(part.shape)
        for place in np.ndindex(part.shape):
            for step in (1e-6, -1e-6):
                part[place] += step
                expected[place] += loss(exact, batch, sharpness, detail, slack) / (2 * step)
                part[place] -= step
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_steps_on_one_batch_lower_its_loss():
    weights, batch = problem(16)
    before, adam = loss(weights, batch, 3, 0.1, 0), Adam.starting_at(weights)
    for number in range(1, 101):
        adam.step(batch, Loss(0.1, 0), number, 100)
    assert loss(adam.weights, batch, 3, 0.1, 0) < before / 2


def test_slack_starts_where_the_walks_no_longer_see_every_row_and_is_bounded():
    slacks = [Loss.of(0.1, crowding).slack for crowding in (0.01, 1, 2, 40, 1e6)]
    assert 0 == slacks[0] == slacks[1] < slacks[2] < slacks[3] < slacks[4] < 0.3
