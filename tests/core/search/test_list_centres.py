import numpy as np

from hch_core.search.list_centres import ListCentres, ListFinder, chosen_lists, near_together


def test_a_row_takes_a_list_that_hosts_its_cell_unless_that_is_far():
    centres = ListCentres.of(np.float32([[0, 0], [10, 0]])).hosting(np.array([[1000, 0], [0, 1000]]))
    rows = np.float32([[4.9, 0], [4.9, 0], [0.1, 0]])
    finder = ListFinder(centres.floats, np.empty((0, 2)), np.empty((0, 0)))
    lists, _ = chosen_lists(rows, np.array([0, 1, 1]), np.zeros(3, bool), finder, centres.hosted, spill=False)
    assert lists[:, 0].tolist() == [0, 1, 0]


def test_centres_along_a_line_come_in_stretches_of_neighbours():
    positions = np.random.default_rng(0).permutation(1024)
    ordered = near_together(np.float32(positions[:, None] * [1, 2, -1]))
    assert np.ptp(ordered[:, 0].reshape(-1, 16), axis=1).tolist() == [15] * 64
