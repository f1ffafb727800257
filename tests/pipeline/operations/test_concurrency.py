"""Searches beside each other, beside a change, and on another processor."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partialmethod

import numpy as np
import pytest

from hch_pipeline import add, remove, vacuum
from hch_storage import open_run
from hch_storage.objects.location import Location
from tests.pipeline.operations.conftest import COLUMNS, random_rows, saved

QUERIES = np.random.default_rng(5).standard_normal((40, COLUMNS), np.float32)
WAYS = [
    {},
    {"rescore": "exact", "shortlist": 30},
    {"rescore": "decoder", "label": "a"},
    {"rescore": "exact", "only": [f"n{number}" for number in range(0, 400, 9)]},
]


def hits(run, way):
    found = run.search(QUERIES, 5, n_jobs=1, **way)
    return found.ids.tolist(), found.distances.tolist(), found.labels.tolist()


@pytest.mark.parametrize("preset", ["neighbors", "compact"])
def test_many_threads_on_one_open_run_get_the_hits_of_one_thread(trained, preset):
    path, threads = trained(preset)[0], 8
    expected = [hits(open_run(path), way) for way in WAYS]
    run, start = open_run(path), threading.Barrier(threads)

    def search_in_turn(first):
        start.wait()  # so that they all meet the run before anything is loaded
        ways = [(first + step) % len(WAYS) for step in range(20)]
        return all(hits(run, WAYS[way]) == expected[way] for way in ways)

    with ThreadPoolExecutor(threads) as pool:
        assert all(pool.map(search_in_turn, range(threads)))


@pytest.mark.parametrize("preset", ["neighbors", "compact"])
@pytest.mark.parametrize("change", ["add", "remove", "vacuum"])
def test_a_search_at_any_step_of_a_change_sees_the_run_before_or_after(
    copied, tmp_path, monkeypatch, preset, change
):
    folder, rows = copied(preset)
    remove(folder, list(rows)[:50])
    more = saved(
        tmp_path / "more.parquet", random_rows(np.random.default_rng(2), [f"n{n}" for n in range(300, 500)])
    )
    before, opened, seen = hits(open_run(folder), WAYS[1]), [open_run(folder)], []

    def then_search(location, original, *given, **named):
        result = original(location, *given, **named)
        opened.append(open_run(folder))  # it loads nothing until the next step
        for run in (opened[0], opened[-2], open_run(folder)):
            seen.append(hits(run, WAYS[1]))
        return result

    with monkeypatch.context() as patch:
        for name in ("write", "create", "copy_file_to", "remove_file"):
            patch.setattr(Location, name, partialmethod(then_search, getattr(Location, name)))
        if change == "add":
            add(folder, more, replace=True)
        elif change == "remove":
            remove(folder, list(rows)[50:250])
        else:
            vacuum(folder)
    after = hits(open_run(folder), WAYS[1])
    assert (before == after) == (change == "vacuum")
    assert before in seen
    assert after in seen
    assert all(each in (before, after) for each in seen)


@pytest.mark.slow
def test_kernels_for_a_processor_without_avx_give_the_same_hits(trained, tmp_path):
    paths = [trained("neighbors")[0], trained("compact", cells=32, metric="cosine")[0]]
    script = (
        f"import sys; from {__name__} import WAYS, hits, open_run;"
        "print([hits(open_run(path), way)[0] for path in sys.argv[1:] for way in WAYS])"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script, *paths], env=os.environ | generic, capture_output=True, text=True
    )
    assert done.stdout.strip() == str([hits(open_run(path), way)[0] for path in paths for way in WAYS]), (
        done.stderr
    )
