import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.utils.estimator_checks import check_estimator

from hch_core import HCH, InputError
from hch_core.metrics import mean_average_precision
from hch_core.settings import PARAMETERS, PRESETS, Settings
from hch_core.training.memory import retrain, train_in_memory
from hch_core.training.stages.model import trained_model
from hch_core.training.summaries import PartitionSummary

HAMMING_PRESETS = [name for name in PRESETS if name != "compact"]


def score(model, digits, change=lambda rows: rows):
    codes, queries = model.transform(change(digits["train"])), model.transform(change(digits["test"]))
    return mean_average_precision(queries, codes, digits["test_labels"], digits["train_labels"])


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.slow
def test_it_is_a_scikit_learn_transformer(preset):
    excused = {"check_fit2d_predict1d": "one vector of shape (d,) is accepted as a query"}
    results = check_estimator(HCH(16, preset), expected_failed_checks=excused, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_every_setting_is_a_parameter():
    assert set(HCH().get_params()) == set(PARAMETERS) - {"bits", "seed"} | {
        "n_bits",
        "random_state",
        "n_jobs",
    }


def test_semantic_codes_beat_the_float_vectors_on_digits(digits):
    assert score(HCH(32).fit(digits["train"]), digits) > 0.8  # ranking by Euclidean distance gives 0.67


def test_the_same_seed_gives_the_same_codes_on_any_number_of_threads(digits):
    rows = digits["train"]
    one, two, other = (
        HCH(random_state=seed, n_jobs=n).fit_transform(rows) for seed, n in ((3, 1), (3, 2), (4, 2))
    )
    np.testing.assert_array_equal(one, two)
    assert (one != other).any()


def test_labels_do_not_reach_training(digits):
    rows = digits["train"]
    np.testing.assert_array_equal(
        HCH().fit_transform(rows, digits["train_labels"]), HCH().fit_transform(rows)
    )


@pytest.mark.parametrize("preset", HAMMING_PRESETS)
@pytest.mark.parametrize("bits", [1, 13, 200])
def test_any_length_works_and_padding_is_zero(digits, preset, bits):
    codes = HCH(bits, preset).fit_transform(digits["train"][:300])
    unpacked = np.unpackbits(codes, axis=1, bitorder="little")
    assert codes.shape == (300, -(-bits // 8))
    assert not unpacked[:, bits:].any()
    assert 0.1 < unpacked[:, :bits].mean(axis=0).min() <= unpacked[:, :bits].mean(axis=0).max() < 0.9


@pytest.mark.parametrize(
    "form",
    [np.float16, np.uint8, np.float64, np.asfortranarray, lambda rows: np.repeat(rows, 2, axis=1)[:, ::2]],
)
@pytest.mark.slow
def test_the_type_and_layout_of_the_array_do_not_matter(digits, form):
    rows = digits["train"][:400]
    np.testing.assert_array_equal(HCH().fit_transform(form(rows)), HCH().fit_transform(rows))


def test_one_vector_is_one_row(digits):
    model = HCH().fit(digits["train"])
    np.testing.assert_array_equal(model.transform(digits["test"][3]), model.transform(digits["test"])[3:4])


@pytest.mark.parametrize("preset", HAMMING_PRESETS)
@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1e-30, 0), (1, 1e4), (1e-3, -1e7)])
@pytest.mark.slow
def test_scale_and_offset_do_not_cost_quality(digits, preset, scale, offset):
    def change(rows):
        return rows.astype(np.float64) * scale + offset

    plain = score(HCH(preset=preset).fit(digits["train"]), digits)
    assert score(HCH(preset=preset).fit(change(digits["train"])), digits, change) == pytest.approx(
        plain, abs=0.03
    )


@pytest.mark.parametrize("preset", HAMMING_PRESETS)
@pytest.mark.parametrize("size", [1e3, 1e30, 1e300])
@pytest.mark.slow
def test_a_few_wild_rows_do_not_spoil_the_rest(digits, preset, size):
    wild = np.random.default_rng(0).standard_normal((15, 64)) * size
    plain = score(HCH(preset=preset).fit(digits["train"]), digits)
    assert score(HCH(preset=preset).fit(np.vstack([wild, digits["train"]])), digits) > plain - 0.03


@pytest.mark.parametrize("preset", PRESETS)
def test_zero_rows_and_duplicates_get_equal_codes(digits, preset):
    rows = np.vstack([np.zeros((300, 64)), np.repeat(digits["train"][:40], 30, axis=0)])
    codes = HCH(preset=preset).fit_transform(rows)
    assert len(np.unique(codes[:300], axis=0)) == 1
    assert (codes[300:].reshape(40, 30, 8) == codes[300::30, None]).all()
    assert len(np.unique(codes, axis=0)) > 20


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.slow
def test_two_distinct_rows_get_two_codes(preset):
    codes = HCH(preset=preset).fit_transform(np.repeat([[1.0, 0, 2], [0, 3, 1]], [5000, 3], axis=0))
    assert len(np.unique(codes, axis=0)) == 2


def test_the_axes_of_very_wide_rows_are_the_principal_ones():
    rng = np.random.default_rng(0)
    rows = (rng.standard_normal((200, 30)) * np.geomspace(10, 1, 30)) @ rng.standard_normal((30, 2500))
    job = train_in_memory(rows + rng.standard_normal(rows.shape), Settings.of(preset="neighbors", whiten=0))
    axes = job.space.load("reduction")["axes"][:, :5]
    cosines = np.abs(PCA(5).fit(rows).components_ @ (axes / np.linalg.norm(axes, axis=0)))
    np.testing.assert_allclose(cosines.diagonal(), 1, atol=1e-3)


@pytest.mark.parametrize("classes", [1, 2, 5])
def test_the_papers_objective_goes_down(digits, classes):
    model = HCH(16, "paper", hyper_classes=classes, alpha=0.1, sweeps=50).fit(digits["train"])
    totals = [entry["total"] for entry in model.objective_]
    assert len(model.hyper_class_sizes_) == classes
    assert totals == sorted(totals, reverse=True)


@pytest.mark.parametrize("preset", ["semantic", "neighbors", "paper"])
@pytest.mark.parametrize("bits", [16, 64])
@pytest.mark.slow
def test_the_objective_falls_under_a_presets_defaults(digits, preset, bits):
    objective = HCH(bits, preset).fit(digits["train"]).objective_
    assert list(objective[0]) == ["graph", "similarity", "repulsion", "fit", "total"]
    assert len(objective) > 2
    assert (np.diff([entry["total"] for entry in objective]) < 0).all()


def test_train_rows_bounds_what_is_trained_on(digits):
    assert HCH(train_rows=400).fit(digits["train"]).hyper_class_sizes_.sum() == 400


@pytest.mark.parametrize(
    "name", [name for name in PARAMETERS if name not in ("preset", "metric", "init", "cells", "use_labels")]
)
@pytest.mark.slow
def test_retraining_gives_the_codes_of_a_fresh_training(digits, name):
    rows, first = digits["train"][:300], Settings.of(bits=16, anchors=60, components=30)
    value = {"alpha": 0.1, "train_rows": 200, "block_rows": 40}.get(name) or getattr(first, name)
    changed = Settings.of(**vars(first) | {name: value + 1 if isinstance(value, int) else value / 2})
    again, fresh = retrain(train_in_memory(rows, first), changed), train_in_memory(rows, changed)
    np.testing.assert_array_equal(trained_model(again).encode(rows), trained_model(fresh).encode(rows))


def test_blocks_stay_bounded_when_nearly_all_rows_are_one():
    rows = np.ones((140_000, 4), np.float32)
    rows[::100] += np.random.default_rng(0).standard_normal((1400, 4))
    settings = Settings.of(preset="neighbors", bits=4, block_rows=64, iterations=0)
    partition = train_in_memory(rows, settings).summaries[PartitionSummary]
    assert max(partition.class_sizes) > 0.99 * len(rows)
    assert sum(partition.class_sizes) == len(rows)
    assert partition.largest_block <= 64


@pytest.mark.parametrize(
    ("parameters", "rows", "message"),
    [
        ({}, np.where(np.arange(100).reshape(20, 5) == 37, np.nan, 1), "row 7 holds NaN"),
        ({}, np.full((20, 5), 3.0), "no variation"),
        ({}, np.outer(np.arange(1, 21), [1, 2, 4]), "differ only in length"),
        ({"hyper_classes": 3, "lam": 1, "beta": 0.5}, np.eye(20), r"lambda / \(c - 1\) = 0.5"),
        ({"n_bits": 4097}, np.eye(20), "from 1 to 4,096"),
        ({"preset": "fast"}, np.eye(20), "semantic, neighbors, paper"),
        ({"alpha": float("nan")}, np.eye(20), "alpha is nan"),
    ],
)
def test_bad_input_is_named(parameters, rows, message):
    with pytest.raises(InputError, match=message):
        HCH(**parameters).fit(rows)
