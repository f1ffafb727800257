from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hch_core.baselines import BASELINES, lsh
from hch_core.numerics.threads import on_threads, serial_blas
from hch_core.settings import PARAMETERS, Settings
from hch_core.training.memory import train_in_memory
from hch_core.training.stages import STAGES
from hch_core.training.stages.model import trained_model
from hch_pipeline.experiments.encoders import trained
from hch_pipeline.experiments.grid import Grid, in_reusing_order
from hch_pipeline.experiments.methods import BaselineSettings
from hch_storage.objects.location import Location

CHANGES = dict(
    sweeps=2, iterations=2, beta=0.001, lam=2.0, init="random", anchors=50, smoothing=0, alpha=0.5,
    graph_neighbors=5, candidates=12, block_rows=64, hyper_classes=3, sigma=0.5, varsigma=0.1, landmarks=16,
    whiten=0.4, components=20, metric="euclidean", train_rows=300, seed=1, preset="paper", bits=8,
)  # fmt: skip


@pytest.fixture
def scratch(tmp_path):
    return Location.of(tmp_path / "scratch")


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_held_out_rows_are_queries_among_the_others_across_shards(bench_of, metric):
    rows = np.random.default_rng(0).random((34_000, 6), np.float32)
    held, labels = np.array([0, 17, 32_767, 32_768, 33_999]), np.arange(len(rows)) % 7
    bench = bench_of(metric, train=rows, train_labels=labels).holding_out(held)
    others = np.delete(rows, held, axis=0)
    assert len(bench.shards) == 2
    np.testing.assert_array_equal(np.concatenate([bench.shard(0), bench.shard(1)]), others)
    np.testing.assert_array_equal(bench.labels(), np.delete(labels, held))
    np.testing.assert_array_equal(bench.queries().labels, labels[held])
    bench.store_truth(on_threads(1))
    nearest = cdist(rows[held], others, metric).argsort(axis=1)[:, :10]
    np.testing.assert_array_equal(np.sort(bench.truth()), np.sort(nearest))


@pytest.mark.slow
def test_reused_stages_give_the_codes_of_a_fresh_training(bench_of, small, scratch):
    """One setting changes at each step; at the last, all go back."""
    assert set(CHANGES) <= set(PARAMETERS)
    rows, steps = small["train"], [dict(list(CHANGES.items())[:count]) for count in range(len(CHANGES) + 1)]
    trials = [Settings.of(**{"bits": 16} | step) for step in (*steps, {})]
    with serial_blas():
        for settings, (encoder, _) in zip(
            trials, trained(bench_of(train=rows), trials, scratch), strict=True
        ):
            fresh = trained_model(train_in_memory(rows, settings, 1)).encode(rows)
            np.testing.assert_array_equal(encoder.encode(rows), fresh, str(settings))
    assert scratch.names() == []


def test_a_grid_runs_each_stage_once_for_each_value_that_it_reads(bench_of, small, scratch, monkeypatch):
    calls = []
    for name, stage in STAGES.items():
        monkeypatch.setitem(
            STAGES, name, lambda job, name=name, stage=stage: calls.append(name) or stage(job)
        )
    grid = Grid.of(["lambda=1,2,3", "alpha=1,10"], {"bits": 8, "preset": "neighbors"})
    list(trained(bench_of(**small), in_reusing_order([cell for _, cell in grid.cells(None)]), scratch))
    assert [calls.count(name) for name in dict.fromkeys(calls)] == [1, 1, 1, 2, 6]


def test_a_supervised_method_gets_a_labelled_sample_with_no_query_or_wild_row(bench_of, scratch, monkeypatch):
    seen = {}

    def learn(rows, bits, rng, classes):
        seen.update(rows=rows, classes=classes)
        return lsh.learn(rows, bits, rng)

    monkeypatch.setitem(BASELINES, "fasth", replace(BASELINES["fasth"], learn=learn, max_rows=150))
    labels = np.arange(300) % 2
    rows = np.column_stack([labels, np.arange(300) >= 100, np.random.default_rng(0).random(300)])
    rows[100::25, 2] = 1e6
    bench = bench_of(max_queries=100, train=rows, train_labels=labels)
    (fitted,) = trained(bench, [BaselineSettings("fasth", 8, 0, "euclidean")], scratch)
    assert fitted.train_rows == 150 > len(seen["rows"]) > 140
    assert np.ptp(seen["rows"][:, 1]) == 0  # none of the first 100 rows, which are the queries
    assert np.abs(seen["rows"]).max() < 5
    assert abs(np.corrcoef(seen["rows"][:, 0], seen["classes"][:, 0])[0, 1]) == pytest.approx(1)
