"""The contrastive stage as a whole. Its figures on the real sets are in test_quality.py."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

from hch_core import HCH, HammingIndex, InputError
from hch_core.metrics import mean_average_precision, neighbor_recall
from hch_core.model.hamming import HammingModel
from hch_core.settings import ADDED_SETTINGS, Settings
from hch_core.training.memory import retrain, run_missing_stages, train_in_memory
from hch_core.training.stages import partners
from hch_core.training.stages.model import trained_model
from hch_core.training.stages.partition import alternated_groups
from hch_core.training.summaries import AlternateSummary, RefineSummary, Summaries


def scores(data, depth=20, **settings):
    """mAP, and recall among the first `depth`."""
    model = HCH(32, **settings).fit(data["train"])
    codes, queries = model.transform(data["train"]), model.transform(data["test"])
    truth = np.argsort(cdist(data["test"], data["train"]), axis=1)[:, :10]
    return (
        mean_average_precision(queries, codes, data["test_labels"], data["train_labels"]),
        neighbor_recall(truth, HammingIndex(codes).search(queries, depth)[1]),
    )


def test_detail_trades_kind_for_neighbours(digits):
    (kind, few), (mixed, many) = scores(digits, detail=0), scores(digits, detail=3)
    assert kind > mixed + 0.05
    assert many > few + 0.1


def test_refinement_finds_more_neighbours(digits):
    assert scores(digits)[1] > scores(digits, refine_steps=0)[1] + 0.05


def sixteen_columns(digits):
    pca = PCA(16, random_state=0).fit(digits["train"])
    return digits | {split: pca.transform(digits[split]) for split in ("train", "test")}


def a_thousand_rows(digits):
    return digits | {name: digits[name][:1000] for name in ("train", "train_labels")}


def many_small_classes(_, families=1):
    """150 classes of 20 rows, in 15 families."""
    rng, labels = np.random.default_rng(0), np.arange(3450) % 150
    centres = 0.7 * (
        families * rng.standard_normal((15, 48))[np.arange(150) % 15] + rng.standard_normal((150, 48))
    )
    rows = centres[labels] + rng.standard_normal((len(labels), 48))
    return {
        "train": rows[450:],
        "train_labels": labels[450:],
        "test": rows[:450],
        "test_labels": labels[:450],
    }


def many_overlapping_classes(_):
    """Most of a row's neighbours are of other classes."""
    return many_small_classes(_, families=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [sixteen_columns, a_thousand_rows, many_small_classes, many_overlapping_classes]
)
def test_refinement_costs_other_kinds_of_data_no_more_than_a_little_map(digits, make):
    data = make(dict(digits))
    assert scores(data)[0] > scores(data, refine_steps=0)[0] - 0.02


@pytest.mark.parametrize("smoothing", [0, 8])
def test_a_refined_model_is_its_arrays_and_its_formula(digits, smoothing):
    rows = digits["train"][:300]
    arrays = HCH(16, smoothing=smoothing).fit(rows).model_.arrays()
    model = HammingModel.of(arrays)
    r = model.normalizer(rows) @ arrays["axes"]
    r /= np.linalg.norm(r, axis=1, keepdims=True)
    projections = r @ arrays["projection"] - arrays["thresholds"]
    if smoothing:
        distances = cdist(r, arrays["anchors"], "sqeuclidean")
        ids, d = np.argsort(distances)[:, :6], np.sort(distances)
        z = np.exp(-3 * (d[:, :6] - d[:, :1]) / (d[:, 6:7] - d[:, :1]))
        projections += np.einsum("ia,iab->ib", z / z.sum(axis=1)[:, None], arrays["anchor_projection"][ids])
    bits = np.unpackbits(model.encode(rows), axis=1, bitorder="little")
    assert ((bits == (projections > 0)) | (np.abs(projections) < 1e-3)).all()


def test_a_resumed_refinement_gives_the_same_codes_and_repeats_no_round(digits, monkeypatch):
    monkeypatch.setattr(partners, "_ROUND_STEPS", 4)  # 11 rounds, so that draws are used again too
    rows, recorded = digits["train"][:600], []
    whole = train_in_memory(rows, Settings.of(bits=16, refine_steps=42, block_rows=64))
    expected = trained_model(whole).encode(rows)

    def record(summary):
        recorded.append(summary)
        if summary.steps == 8:
            raise KeyboardInterrupt

    del whole.summaries.by_stage["refine"]
    with pytest.raises(KeyboardInterrupt):
        run_missing_stages(replace(whole, checkpoint=record))
    resumed = Summaries()
    resumed.add(recorded[-1])
    whole.space.saved.pop("model")
    run_missing_stages(replace(whole, checkpoint=record, resumed=resumed))
    np.testing.assert_array_equal(trained_model(whole).encode(rows), expected)
    assert [summary.steps for summary in recorded] == [*range(4, 42, 4), 42]


def test_retraining_without_refinement_forgets_it(digits):
    rows, plain = digits["train"][:300], Settings.of(bits=16, refine_steps=0)
    job = retrain(train_in_memory(rows, Settings.of(bits=16)), plain)
    assert job.summaries.get(RefineSummary) is None
    np.testing.assert_array_equal(
        trained_model(job).encode(rows), HCH(16, refine_steps=0).fit_transform(rows)
    )


@pytest.mark.parametrize("preset", ["semantic", "neighbors", "paper"])
def test_no_steps_are_the_settings_of_old_runs(preset):
    assert vars(Settings.of(preset=preset, refine_steps=0)).items() >= ADDED_SETTINGS.items()


@pytest.mark.parametrize("given", [{"refine_steps": 5}, {"detail": 0}])
def test_other_presets_refuse_refinement_by_name(given):
    with pytest.raises(InputError, match=f"{next(iter(given))} .* the preset neighbors"):
        Settings.of(preset="neighbors", **given)


@pytest.mark.slow
def test_of_many_rows_the_alternation_takes_a_share_only_if_refinement_follows(monkeypatch):
    monkeypatch.setattr(inspect.getmodule(alternated_groups), "_ALTERNATED_ROWS", 40_000)
    rows = np.random.default_rng(0).standard_normal((140_000, 4), np.float32)
    given = {"bits": 8, "anchors": 16, "block_rows": 128, "iterations": 1}
    job = train_in_memory(rows, Settings.of(refine_steps=5, **given))
    _, classes, sizes = zip(*alternated_groups(job), strict=True)
    assert set(classes) == {0, 1}
    assert sum(sizes) < 0.7 * len(rows)
    whole = train_in_memory(rows, Settings.of(refine_steps=0, **given))
    assert sum(size for _, _, size in alternated_groups(whole)) == len(rows)
    shared, of_all = (each.summaries[AlternateSummary].objective[0]["graph"] for each in (job, whole))
    assert shared == pytest.approx(of_all, rel=0.2)
