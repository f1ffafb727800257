"""Right answers come from scikit-learn's own transformer."""

import pickle

import numpy as np
import pytest
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE, Isomap, trustworthiness
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from hch import InputError, NeighborsTransformer

DIGITS = np.float32(load_digits().data + np.random.default_rng(0).random((1797, 64)) / 100)


@pytest.fixture
def by_a_run(monkeypatch):
    monkeypatch.setattr("hch._transformer._EXACT_ROWS", 100)


@parametrize_with_checks([NeighborsTransformer()])
def test_it_passes_the_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("mode", "metric"), [("distance", "cosine"), ("connectivity", "euclidean")])
def test_a_run_gives_the_graph_at_its_recall_and_outlives_a_pickle(by_a_run, mode, metric):
    options = {"n_neighbors": 10, "mode": mode, "metric": metric}
    ours = NeighborsTransformer(**options).fit(DIGITS[:1500])
    graph, true = (
        ours.transform(DIGITS),
        KNeighborsTransformer(**options).fit(DIGITS[:1500]).transform(DIGITS),
    )
    assert graph.shape == true.shape
    assert np.array_equal(graph.indptr, true.indptr)
    found, expected = (each.indices.reshape(len(DIGITS), -1) for each in (graph, true))
    assert (found[:, :, None] == expected[:, None]).any(axis=2).mean() >= 0.95
    assert found[:1500, 0].tolist() == list(range(1500))
    same = graph.indices == true.indices
    assert graph.data[same] == pytest.approx(true.data[same], abs=1e-5)
    stored = pickle.dumps(ours)
    del ours
    assert np.array_equal(pickle.loads(stored).transform(DIGITS).indices, graph.indices)


@pytest.mark.parametrize("exact_rows", [100, 10_000])
def test_without_rows_each_fitted_one_gets_its_nearest_others(monkeypatch, exact_rows):
    monkeypatch.setattr("hch._transformer._EXACT_ROWS", exact_rows)
    ours, true = (kind().fit(DIGITS[:600]) for kind in (NeighborsTransformer, KNeighborsTransformer))
    assert np.mean(ours.kneighbors(return_distance=False) == true.kneighbors(return_distance=False)) > 0.9
    graph = ours.kneighbors_graph(n_neighbors=3)
    assert graph.multiply(true.kneighbors_graph(n_neighbors=3)).sum() >= 0.95 * 3 * 600
    assert (graph.sum(), graph.diagonal().sum()) == (3 * 600, 0)


@pytest.mark.slow
def test_other_estimators_take_its_graph(by_a_run):
    rows = DIGITS[:600]
    graph = NeighborsTransformer(n_neighbors=40).fit_transform(rows)
    clusters = DBSCAN(eps=22, metric="precomputed").fit_predict(graph)
    assert adjusted_rand_score(clusters, DBSCAN(eps=22).fit_predict(rows)) > 0.95
    tsne = TSNE(perplexity=10, metric="precomputed", init="random", max_iter=300, random_state=0)
    assert trustworthiness(rows, tsne.fit_transform(graph)) > 0.95
    isomap = make_pipeline(NeighborsTransformer(n_neighbors=20), Isomap(n_neighbors=20, metric="precomputed"))
    assert trustworthiness(rows, isomap.fit_transform(rows)) > 0.8


@pytest.mark.parametrize("wrong", [{"n_neighbors": 0}, {"mode": "weights"}, {"metric": "l1"}, {"recall": 95}])
def test_a_bad_parameter_is_named(wrong):
    with pytest.raises(InputError, match=f"{next(iter(wrong))} is"):
        NeighborsTransformer(**wrong).fit(DIGITS)
