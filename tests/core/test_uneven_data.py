"""`compact` on rows of very different lengths and places, beside faiss's product quantizer."""

import faiss
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hch_core import HCH, CompactIndex
from hch_core.metrics import neighbor_recall


def recalls(rows, queries, true, found, bits=64):
    truth = cdist(queries, rows).argsort(axis=1)[:, :true]
    model, peer = HCH(bits, "compact").fit(rows), faiss.index_factory(rows.shape[1], f"PQ{bits // 8}np")
    peer.pq.cp.min_points_per_centroid, peer.pq.cp.niter = 1, 10
    peer.train(rows)
    peer.add(rows)
    ours = CompactIndex(model, model.transform(rows)).search(queries, found)[1]
    return neighbor_recall(truth, ours), neighbor_recall(truth, peer.search(queries, found)[1])


@pytest.mark.parametrize("lengths", ["log-normal", "two kinds"])
def test_short_rows_find_themselves(lengths):
    rng = np.random.default_rng(1)
    scales = rng.lognormal(size=4000) if lengths == "log-normal" else rng.choice([0.05, 1, 1, 1, 1], 4000)
    rows = np.float32(rng.standard_normal((4000, 24)) * scales[:, None])
    ours, theirs = recalls(rows, rows[np.argsort(scales)[:600:3]], 1, 1)
    assert ours > theirs - 0.05


@pytest.mark.parametrize(("size", "distance", "columns"), [(300, 100, 32), (60, 1000, 32), (200, 30, 200)])
def test_the_rows_of_distant_clusters_are_told_apart(size, distance, columns):
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((6000, columns), np.float32)
    rows[:size] += distance * rng.standard_normal(columns)
    rows[-size:] += distance * rng.standard_normal(columns)
    queries = rows[np.r_[:50, -50:0]] + np.float32(0.1) * rng.standard_normal((100, columns), np.float32)
    ours, theirs = recalls(rows, queries, 10, 30)
    assert ours > theirs - 0.05


def test_cells_are_used_only_where_they_lower_the_error():
    rng = np.random.default_rng(0)
    cloud = rng.standard_normal((20_000, 256), np.float32)
    clusters = cloud[:6000, :64] + 3 * rng.standard_normal((30, 64), np.float32)[np.arange(6000) % 30]
    assert HCH(256, "compact", train_rows=3200).fit(cloud).model_.cell_count == 1
    assert HCH(32, "compact").fit(clusters).model_.cell_count == 32
