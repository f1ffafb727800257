"""The defaults on real data, against published figures and against other methods' figures on these sets."""

from functools import cache

import faiss
import numpy as np
import pytest

from hch_core import HCH, HammingIndex
from hch_core.metrics import mean_average_precision, neighbor_recall

pytestmark = pytest.mark.slow


@cache
def split(folder, name):
    with np.load(folder / f"{name}.npz") as file:
        return file["train"], file["train_labels"], file["test"][:2000], file["test_labels"][:2000]


def mean_ap(folder, name, preset, bits):
    rows, labels, queries, query_labels = split(folder, name)
    model = HCH(bits, preset).fit(rows)
    return mean_average_precision(model.transform(queries), model.transform(rows), query_labels, labels)


@pytest.mark.parametrize(("bits", "published"), [(16, 0.376), (32, 0.410), (48, 0.410), (64, 0.418)])
def test_the_paper_preset_reproduces_the_paper_on_mnist(real_data, bits, published):
    assert mean_ap(real_data, "mnist", "paper", bits) == pytest.approx(published, abs=0.03)


@pytest.mark.parametrize(
    ("name", "bits", "floor"),
    [  # at 16 bits, the best unsupervised baseline in docs/results.md; at 64, well above it
        ("mnist", 16, 0.693),
        ("mnist", 64, 0.76),
        ("cifar10-gist", 16, 0.166),
        ("cifar10-gist", 64, 0.20),
        ("banking77", 16, 0.360),
        ("banking77", 64, 0.62),
    ],
)
def test_semantic_codes_beat_the_other_unsupervised_methods(real_data, name, bits, floor):
    assert mean_ap(real_data, name, "semantic", bits) > floor


@pytest.mark.parametrize(("name", "itq"), [("mnist", 0.815), ("cifar10-gist", 0.367), ("banking77", 0.957)])
def test_neighbors_codes_recall_as_much_as_itq(real_data, name, itq):
    rows, _, queries, _ = split(real_data, name)
    model = HCH(64, "neighbors").fit(rows)
    found = HammingIndex(model.transform(rows)).search(model.transform(queries), 100)[1]
    assert neighbor_recall(faiss.knn(np.float32(queries), np.float32(rows), 10)[1], found) >= itq - 0.01
