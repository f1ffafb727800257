"""Each method's mAP at 32 bits, against what is published or known for it."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import average_precision_score

from hch_core.arrays import unit
from hch_core.baselines import BASELINES
from hch_core.metrics import mean_average_precision

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def mnist(real_data):
    """A third of the rows, and 1,000 queries, each with their labels."""
    with np.load(real_data / "mnist.npz") as data:
        return [
            (unit(np.float32(data[part][:count])), data[f"{part}_labels"][:count])
            for part, count in [("train", 20_000), ("test", 1000)]
        ]


def score(baseline, mnist, rng):
    (rows, labels), (queries, query_labels) = mnist
    hasher = baseline.fit(rows, 32, rng, labels)
    return mean_average_precision(hasher.encode_queries(queries), hasher.encode(rows), query_labels, labels)


@pytest.mark.parametrize(
    ("name", "expected"), [("lsh", 0.28), ("itq", 0.45), ("knnh", 0.533), ("ch", 0.43), ("agh", 0.64)]
)
def test_unsupervised_methods_reach_their_known_figures(name, expected, mnist, rng):
    assert score(BASELINES[name], mnist, rng) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("name", ["fasth", "alech"])
def test_supervised_methods_far_exceed_them_even_from_a_small_sample(name, mnist, rng):
    assert score(replace(BASELINES[name], max_rows=4000), mnist, rng) > 0.85


def test_mdsh_reaches_the_figure_of_zhang_and_li_by_its_own_affinity(mnist, rng):
    (rows, labels), (queries, query_labels) = mnist
    hasher = BASELINES["mdsh"].fit(rows, 32, rng)
    affinity = hasher.affinity(hasher.encode_queries(queries[:300]), hasher.encode(rows))
    precisions = map(average_precision_score, query_labels[:300, None] == labels, affinity)
    assert np.mean(list(precisions)) == pytest.approx(0.395, abs=0.03)
