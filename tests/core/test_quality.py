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


def mean_ap(model, folder, name):
    rows, labels, queries, query_labels = split(folder, name)
    return mean_average_precision(model.transform(queries), model.transform(rows), query_labels, labels)


def recall(model, folder, name):
    rows, _, queries, _ = split(folder, name)
    found = HammingIndex(model.transform(rows)).search(model.transform(queries), 100)[1]
    return neighbor_recall(faiss.knn(np.float32(queries), np.float32(rows), 10)[1], found)


@pytest.mark.parametrize(("bits", "published"), [(16, 0.376), (32, 0.410), (48, 0.410), (64, 0.418)])
def test_the_paper_preset_reproduces_the_paper_on_mnist(real_data, bits, published):
    model = HCH(bits, "paper").fit(split(real_data, "mnist")[0])
    assert mean_ap(model, real_data, "mnist") == pytest.approx(published, abs=0.03)


@pytest.mark.parametrize(
    ("name", "bits", "least_map", "least_recall"),
    [  # the figures that the preset is meant to reach; each mAP is above every unsupervised baseline's
        pytest.param("mnist", 32, 0.85, 0.30, marks=pytest.mark.long),
        ("mnist", 64, 0.88, 0.43),
        ("cifar10-gist", 64, 0.222, 0.30),
        ("banking77", 16, 0.56, 0.80),
        ("banking77", 64, 0.645, 0.90),
        ("scenes-cnn", 64, 0.775, 0.48),
    ],
)
def test_semantic_codes_find_both_kind_and_neighbours(real_data, name, bits, least_map, least_recall):
    model = HCH(bits).fit(split(real_data, name)[0])
    assert mean_ap(model, real_data, name) >= least_map - 0.003  # processors differ as seeds do
    assert recall(model, real_data, name) >= least_recall


@pytest.mark.parametrize(("name", "itq"), [("mnist", 0.815), ("cifar10-gist", 0.367), ("banking77", 0.957)])
def test_neighbors_codes_recall_as_much_as_itq(real_data, name, itq):
    model = HCH(64, "neighbors").fit(split(real_data, name)[0])
    assert recall(model, real_data, name) >= itq - 0.01


@pytest.mark.parametrize(("name", "target"), [("banking77", 0.925), ("scenes-cnn", 0.915)])
def test_labels_raise_map_to_what_the_preset_is_meant_to_reach(real_data, name, target):
    model = HCH(64, use_labels=True).fit(*split(real_data, name)[:2])
    assert mean_ap(model, real_data, name) >= target
