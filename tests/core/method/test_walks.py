import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs

from hch_core.method.blocks import candidates
from hch_core.method.graph import similarity_step
from hch_core.method.walks import Walks, cell_links, nearest_cells, reach, step_table, walk


def graph_of(rows):
    distances, ids = candidates(np.float32(rows), 20)
    return distances, ids.astype(np.int32)


def test_links_cross_the_borders_of_cells():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((5000, 4), np.float32)
    cells = nearest_cells(rows, rng)
    own, _, ids = cell_links(rows, cells, 0)
    expected = np.argsort(cdist(rows[own], rows), axis=1)[:, 1:21]
    assert (cells[expected, 0] != 0).mean() > 0.1
    assert (ids[:, :, None] == expected[:, None]).any(axis=1).mean() > 0.99


def test_a_row_with_few_others_is_linked_to_itself_for_the_rest():
    rows = np.float32([[0], [1], [3]])
    _, distances, ids = cell_links(rows, np.zeros((3, 1), int), 0)
    np.testing.assert_array_equal(ids[0], [1, 2] + [0] * 18)
    np.testing.assert_array_equal(distances[0], [1] + [9] * 19)


def test_a_step_table_holds_the_mutual_graphs_probabilities():
    distances, ids = graph_of(np.random.default_rng(0).standard_normal((60, 3)))
    s = np.zeros((60, 60))
    np.put_along_axis(s, ids, similarity_step(distances, "auto", 10)[0], axis=1)
    w = 0.7 * np.sqrt(s * s.T) + 0.3 * (s + s.T) / 2
    shares = np.array([np.bincount(row, minlength=60) / 32 for row in step_table(distances, ids, 10, 0.3)])
    np.testing.assert_allclose(shares, w / w.sum(axis=1, keepdims=True), atol=2 / 32)


def test_walks_end_as_the_power_of_the_transition_matrix_says():
    rng = np.random.default_rng(0)
    table = (np.arange(12)[:, None] + rng.integers(3, size=(12, 32))) % 12
    transitions = np.array([np.bincount(row, minlength=12) / 32 for row in table])
    ends = walk(np.int32(table), np.zeros(20_000, int), 5, rng)
    expected = np.linalg.matrix_power(transitions, 5)[0]
    np.testing.assert_allclose(np.bincount(ends, minlength=12) / len(ends), expected, atol=0.01)


@pytest.mark.parametrize("rows", [1, 30, 2000])
def test_the_reach_of_evenly_spread_ends_is_their_number(rows):
    assert reach(np.random.default_rng(0).integers(rows, size=(200, 256))) == pytest.approx(rows, rel=0.1)


def test_walks_are_short_among_many_small_classes_and_longer_among_few_broad_ones():
    def best_length(classes):
        rows = make_blobs(6000, 4, centers=classes, center_box=(-100, 100), random_state=0)[0]
        return Walks.on(*graph_of(rows)).best_length(np.random.default_rng(0))

    assert best_length(300) <= 6 < 16 <= best_length(2)


@pytest.mark.parametrize(("spread", "lost"), [(0, True), (3, False)])
def test_walks_lose_their_way_in_noise_but_not_among_classes(spread, lost):
    rng = np.random.default_rng(0)
    rows = spread * rng.standard_normal((30, 40))[np.arange(900) % 30] + rng.standard_normal((900, 40))
    assert Walks.on(*graph_of(rows)).lose_their_way(rows, rng) == lost
