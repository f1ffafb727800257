import numpy as np
from scipy.spatial.distance import cdist

from hch_core.numerics.threads import on_threads
from hch_core.search.list_centres import near_together
from hch_storage.folder.index_finders import load_finder, save_finder
from hch_storage.objects.array_folder import ArrayFolder
from hch_storage.objects.location import Location


def test_guides_lead_rows_to_the_nearest_of_many_centres(tmp_path):
    points = np.random.default_rng(0).random((6000, 3), np.float32)
    centres, rows = near_together(points[:5000]), points[5000:]
    store = ArrayFolder(Location(str(tmp_path)))
    save_finder(store, "finder", centres, 10**6, on_threads(2))
    finder = load_finder(store, "finder")
    assert finder.candidates.shape[1] < len(centres) / 4
    assert finder.nearest(rows, 1)[:, 0].tolist() == cdist(rows, centres).argmin(axis=1).tolist()
