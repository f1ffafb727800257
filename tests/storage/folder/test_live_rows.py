import numpy as np

from hch_storage.folder.live_rows import LiveRows, gather_live
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray


def test_tasks_gather_the_rows_of_many_shards_and_parts_past_the_removed_ones(tmp_path):
    values, removed = np.arange(800).reshape(2, 200, 2), np.array([0, 7, 199])
    arrays = [StoredArray(Location(str(tmp_path / name)), (200, 2), values.dtype, 4) for name in "ab"]
    parts = [LiveRows(array.written(own), removed) for array, own in zip(arrays, values, strict=True)]
    live, wanted, batches = np.delete(values, removed, axis=1).reshape(-1, 2), np.arange(0, 394, 3), []

    def run(task, items):
        batches.extend(items)
        return map(task, items)

    assert gather_live(parts, wanted, run).tolist() == live[wanted].tolist()
    assert len(batches) > 1
