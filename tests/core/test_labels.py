"""Learning from labels, on scikit-learn's digits: real data that every clone has."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.special import log_softmax

from hch_core import HCH, InputError
from hch_core.method import class_codes
from hch_core.method.contrast import SOFTENING, Inputs, Weights
from hch_core.metrics import mean_average_precision


def mean_ap(digits, labels, relevant=lambda labels: labels, **settings):
    model = HCH(32, use_labels=labels is not None, **settings).fit(digits["train"], labels)
    codes = model.transform(digits["test"]), model.transform(digits["train"])
    return mean_average_precision(*codes, relevant(digits["test_labels"]), relevant(digits["train_labels"]))


def test_labels_raise_map_and_a_tenth_of_them_beats_none(digits):
    labels = digits["train_labels"]
    tenth = np.where(np.arange(len(labels)) % 10, -1, labels)
    none, some, every = (mean_ap(digits, given) for given in (None, tenth, labels))
    assert none + 0.02 < some < every
    assert every > 0.97  # a support vector machine names about .98 of these digits


def test_several_labels_to_a_row_are_learned(digits):
    def traits(labels):
        return np.column_stack([labels % 3 == 0, labels % 3 == 1, labels % 3 == 2, labels == 1, labels == 5])

    assert mean_ap(digits, traits(digits["train_labels"]), traits) > mean_ap(digits, None, traits) + 0.25


def test_more_classes_than_a_step_meets_are_learned(digits, monkeypatch):
    monkeypatch.setattr(class_codes, "_CLASSES_AT_ONCE", 4)
    assert mean_ap(digits, digits["train_labels"]) > 0.97


def test_labels_help_linear_bits_too(digits):
    assert mean_ap(digits, digits["train_labels"], smoothing=0) > mean_ap(digits, None, smoothing=0)


def test_the_spelling_of_labels_and_gaps_changes_no_code_and_without_the_option_nor_do_labels(digits):
    rows, labels = digits["train"][:200], digits["train_labels"][:200]
    gapped = np.where(np.arange(200) % 3, labels, -1)
    spellings = gapped, np.where(gapped < 0, np.nan, gapped), [None if n < 0 else f"c{9 - n}" for n in gapped]
    first, *others = (HCH(16, use_labels=True).fit_transform(rows, each) for each in spellings)
    np.testing.assert_array_equal(others, [first, first])
    np.testing.assert_array_equal(HCH(16).fit_transform(rows, labels), HCH(16).fit_transform(rows))


@pytest.mark.parametrize(
    ("labels", "settings", "message"),
    [
        (None, {}, "has no labels"),
        ([-1] * 50, {}, "has no labels"),
        ([3, -1] * 25, {}, "only one class"),
        ([0, 1], {}, "for 50 rows"),
        ([0, 1] * 25, {"preset": "compact"}, "means nothing to the preset compact"),
        ([0, 1] * 25, {"refine_steps": 0}, "needs refinement"),
    ],
)
def test_labels_that_teach_nothing_are_refused(digits, labels, settings, message):
    with pytest.raises(InputError, match=message):
        HCH(use_labels=True, **settings).fit(digits["train"][:50], labels)


def test_the_gradient_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    rows, linear, codes = (np.float32(rng.standard_normal(shape) / 2) for shape in ((12, 4), (4, 6), (3, 6)))
    targets = np.float32([[1, 0, 0], [0, 0.5, 0.5], [0, 0, 1]] * 4)

    def loss(linear, codes):
        soft = np.tanh(2 * rows @ linear.reshape(4, 6))
        soft /= np.sqrt(np.square(soft).sum(axis=1, keepdims=True) + SOFTENING)
        cosines = soft @ codes.reshape(3, 6).T / np.linalg.norm(codes.reshape(3, 6), axis=1)
        return -(
            targets
            * log_softmax(class_codes.softmax_scale(3) * (cosines - class_codes.MARGIN * (targets > 0)), 1)
        ).sum()

    weights = Weights(linear, np.zeros((0, 6), np.float32), np.zeros(6, np.float32))
    batch = Inputs(rows, np.zeros((12, 0), np.uint16), np.zeros((12, 0), np.float32))
    in_weights, in_codes = class_codes.class_gradient(weights, codes, batch, targets, 2)
    linear, codes = np.float64(linear).ravel(), np.float64(codes).ravel()
    np.testing.assert_allclose(in_weights.linear.ravel(), approx_fprime(linear, loss, 1e-7, codes), atol=0.01)
    np.testing.assert_allclose(
        in_codes.ravel(), approx_fprime(codes, lambda c: loss(linear, c), 1e-7), atol=0.01
    )
