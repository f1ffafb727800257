import numpy as np

from hch_storage.objects.array_folder import ArrayFolder
from hch_storage.objects.location import Location


def test_tasks_remove_a_large_folders_files_and_leave_its_neighbor(tmp_path):
    store = ArrayFolder(Location.of(tmp_path))
    for name in ("spent-too", *(f"spent/{number % 3}/{number}" for number in range(150))):
        store.save(name, rows=np.arange(3))
    left_by_tasks = []

    def run(task, items):
        yield from map(task, items)
        left_by_tasks.extend(file.name for file in tmp_path.rglob("*.bin"))

    store.clear(run, "spent")
    assert left_by_tasks == ["spent-too.bin"]
    assert [file.name for file in tmp_path.iterdir()] == ["spent-too.bin"]
