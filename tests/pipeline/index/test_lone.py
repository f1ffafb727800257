"""A lone query takes its own compiled path. Its right answer is its line of a batch, which takes another."""

import numpy as np
import pytest

from hch_core.errors import InputError
from hch_core.search.keys import sort_keys
from hch_core.search.widening import Widening
from hch_pipeline import add, remove, train
from hch_storage import open_run

RNG = np.random.default_rng(0)
ROWS = np.float16(RNG.normal(size=(6000, 24)) + 3 * RNG.normal(size=(30, 24))[RNG.integers(30, size=6000)])
QUERIES = np.float32(np.vstack([ROWS[:40] + RNG.normal(size=(40, 24)), 3 * RNG.normal(size=(40, 24))]))
SEARCHES = [
    {},
    {"recall": 0.95},
    {"recall": 0.9, "label": [1, 2], "k": 30},
    {"nprobe": 5},
    {"nprobe": 5, "rescore": "exact", "shortlist": 40},
    {"nprobe": 5, "rescore": "fine", "shortlist": 40, "k": 1},
]


@pytest.fixture(scope="module", params=[("euclidean", 8), ("cosine", 1), ("dot", 4)], ids=str)
def changed(request, tmp_path_factory):
    """It has parts of two types, and removed rows."""
    metric, cells = request.param
    path, labels = tmp_path_factory.mktemp("lone") / "run", np.arange(6000) % 7
    options = {"preset": "compact", "bits": 32, "cells": cells, "fine_bits": 3, "metric": metric}
    train(ROWS[:5900], path, labels=labels[:5900], **options)
    add(path, ROWS[5900:5950], labels=labels[5900:5950])
    add(path, np.float32(ROWS[5950:]), labels=labels[5950:])
    remove(path, range(0, 6000, 50))
    return path


@pytest.mark.parametrize("options", SEARCHES, ids=str)
def test_a_lone_query_gets_the_hits_of_a_batch_without_its_python(changed, options, monkeypatch):
    run = open_run(changed)
    distances, ids = run.search(QUERIES, **options)
    monkeypatch.setattr(Widening, "search", lambda *_: pytest.fail("it took the path of a batch"))
    for number, query in enumerate(QUERIES):
        alone = run.search(query, **options)
        assert alone.ids[0].tolist() == ids[number].tolist()
        assert alone.distances[0].tolist() == distances[number].tolist()


def test_what_the_compiled_path_declines_is_still_answered(changed):
    run, options = open_run(changed), {"recall": 0.9}
    unusual = [QUERIES[0], np.zeros(24, np.float32), np.float16(QUERIES[1]), QUERIES[2].tolist()]
    for query in (*unusual, np.float64(QUERIES[3]), np.repeat(QUERIES[4], 2)[::2]):
        alone = run.search(query, **options)  # at first, no list is at hand
        assert alone.ids.tolist() == run.search([query, query], **options).ids[:1].tolist()
    with pytest.raises(InputError, match="holds NaN"):
        run.search(np.where(np.arange(24) == 3, np.nan, QUERIES[0]), **options)
    with pytest.raises(InputError, match="have 12 columns"):
        run.search(QUERIES[0].reshape(2, 12), **options)


@pytest.mark.parametrize("count", [0, 1, 16, 17, 33, 100, 257])
def test_keys_are_sorted(count):
    keys = np.random.default_rng(count).permutation(300)
    expected = np.append(np.sort(keys[:count]), keys[count:])
    sort_keys(keys, count)
    assert keys.tolist() == expected.tolist()


@pytest.mark.parametrize(("options", "has_one_cell"), [({}, True), ({"no_vectors": True}, False)])
def test_long_codes_that_can_be_rescored_get_cells_for_speed(tmp_path, options, has_one_cell):
    rng = np.random.default_rng(0)
    shapes = np.linalg.qr(rng.normal(size=(4, 200, 200)))[0] * np.geomspace(1, 0.55, 200)[:, None]
    rows = np.vstack([rng.normal(size=(1000, 200)) @ shape + 0.5 * rng.normal(size=200) for shape in shapes])
    run = train(np.float32(rows), tmp_path / "run", preset="compact", bits=256, **options)
    assert (run.model.cell_count == 1) == has_one_cell
