import numpy as np

from hch_core.search.list_centres import ListCentres, ListFinder, chosen_lists


def test_a_row_takes_a_list_that_hosts_its_cell_unless_that_is_far():
    centres = ListCentres.of(np.float32([[0, 0], [10, 0]])).hosting(np.array([[1000, 0], [0, 1000]]))
    rows = np.float32([[4.9, 0], [4.9, 0], [0.1, 0]])
    finder = ListFinder.of(centres.floats, len(rows))
    lists, _ = chosen_lists(rows, np.array([0, 1, 1]), np.zeros(3, bool), finder, centres.hosted, spill=False)
    assert lists[:, 0].tolist() == [0, 1, 0]
