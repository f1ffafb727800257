import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hch_pipeline import add, remove, vacuum
from hch_storage import open_run
from hch_storage.objects.location import Location
from tests.pipeline.changes.conftest import frame, new_rows

QUERY = np.zeros(6)


def test_an_open_run_moves_only_when_it_is_refreshed(schedule, rows):
    schedule.train(rows)
    run = open_run(schedule.out)
    earlier, copy = run.search(QUERY, 40), pickle.loads(pickle.dumps(run))
    remove(schedule.out, ["s0"])
    assert (len(run), run.refresh(), len(run), run.refresh()) == (40, True, 39, False)
    schedule.train({key: (vector, "second") for key, (vector, _) in rows.items()})
    assert run.refresh() and copy.refresh()
    assert run.path == copy.path == open_run(schedule.out).path
    assert set(run.search(QUERY, 40).metadata["note"][0]) == {"second"}
    assert earlier.metadata["note"][0].tolist() == [rows[key][1] for key in earlier.ids[0]]


def test_a_refresh_that_finds_nothing_reads_three_small_files(schedule, rows, monkeypatch):
    schedule.train(rows)
    run, read, names = open_run(schedule.out), Location.read, []
    monkeypatch.setattr(Location, "read", lambda self, *more: (names.append(self.name), read(self, *more))[1])
    assert not run.refresh()
    assert names == ["2.json", "1.json", "latest"]


def test_no_search_fails_or_mixes_versions_while_they_come_and_go(schedule):
    rng, done, versions = np.random.default_rng(0), threading.Event(), {}

    def version(number):
        rows = new_rows(rng, [f"v{number}-{row}" for row in range(40)])
        versions.update(rows)
        return {key: (vector, key) for key, (vector, _) in rows.items()}

    def keep_searching(refreshes):
        count = 0
        while not done.wait(0.002):
            if refreshes:
                run.refresh()
            hits = run.search(QUERY, 5, rescore="exact", where="note != x")
            ids = hits.ids[0].tolist()
            assert len({key.partition("-")[0] for key in ids} - {"extra"}) == 1
            assert hits.metadata["note"][0].tolist() == ids
            np.testing.assert_allclose(
                hits.distances[0], [np.linalg.norm(versions[key][0]) for key in ids], 1e-4
            )
            count += 1
        return count

    schedule.train(version(0))
    run = open_run(schedule.out)
    with ThreadPoolExecutor(3) as pool:
        searchers = [pool.submit(keep_searching, refreshes) for refreshes in (True, True, False)]
        try:
            for number in range(1, 5):
                key = f"extra-{number}"
                versions[key] = [99.0] * 6, key
                add(schedule.out, frame({key: versions[key]}))
                remove(schedule.out, [f"v{number - 1}-0"])
                vacuum(schedule.out)
                schedule.train(version(number), keep=1)
        finally:
            done.set()
    assert all(searcher.result() for searcher in searchers)
