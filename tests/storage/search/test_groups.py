"""Groups, a greatest distance and parameters, against brute force."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

from hch_core import InputError
from hch_pipeline import search, train

RNG = np.random.default_rng(0)
ROWS, QUERIES = RNG.normal(size=(600, 8)), RNG.normal(size=(5, 8))
ROWS[:400] = QUERIES[0] + ROWS[:400] / 100  # one group holds the first query's 400 nearest rows
DOCS = ["huge"] * 400 + [None if row % 50 == 0 else f"d{row % 20}" for row in range(200)]
EXACT = {"rescore": "exact", "shortlist": 600}


@pytest.fixture(scope="module", params=["neighbors", "compact"])
def run(request, tmp_path_factory):
    table = pa.table({"doc": DOCS, "owner": ["o'brien", "x' or owner != 'y"] * 300, "v": list(ROWS)})
    options = {"preset": request.param, "bits": 16, "metric": "euclidean", "metadata": "doc,owner"}
    return train(table, tmp_path_factory.mktemp("run"), **options)


def best_of_groups(query, without=None):
    firsts = {}
    for row in cdist([query], ROWS)[0].argsort().tolist():
        if row != without:
            firsts.setdefault(DOCS[row] or row, row)
    return list(firsts.values())


@pytest.mark.parametrize("k", [3, 100])
def test_each_group_gives_its_best_row_however_many_it_has(run, k, tmp_path):
    expected = [best_of_groups(query)[:k] for query in QUERIES]
    assert run.search(QUERIES, k, group_by="doc", **EXACT).ids.tolist() == expected
    like = [best_of_groups(ROWS[row], row)[:k] for row in (0, 400)]
    found = run.search(like=[0, 400], k=k, group_by="doc", **EXACT).ids
    assert [ids[ids >= 0].tolist() for ids in found] == like
    search(run.path, like=[0, 400], k=k, group_by="doc", out=tmp_path / "hits.parquet", **EXACT)
    assert pq.read_table(tmp_path / "hits.parquet")["id"].to_pylist() == like[0] + like[1]


@pytest.mark.parametrize("way", [{}, {"recall": 0.9}])
def test_groups_are_distinct_however_the_rows_are_ranked(run, way):
    docs = run.search(QUERIES, 5, group_by="doc", where="doc is not null", **way).metadata["doc"]
    assert [len(set(own)) for own in docs.tolist()] == [5] * len(QUERIES)


def test_within_keeps_only_the_near_hits(run):
    distances = cdist(QUERIES[1:], ROWS)
    hits = run.search(QUERIES[1:], 50, within=2.0)
    assert [ids[ids >= 0].tolist() for ids in hits.ids] == [
        own.argsort()[: min((own <= 2).sum(), 50)].tolist() for own in distances
    ]
    assert np.array_equal(hits.ids < 0, np.isinf(hits.distances))
    assert run.search(QUERIES[1], within=0).ids.shape == (1, 0)


def test_a_parameter_is_only_ever_a_value(run):
    for first, who in enumerate(["o'brien", "x' or owner != 'y"]):
        hits = run.search(QUERIES[0], 600, where="owner = :who", params={"who": who})
        assert sorted(hits.ids[0].tolist()) == list(range(first, 600, 2))
    for where in ("doc in :docs", "doc in (:docs, null) and doc is not null"):
        assert run.search(QUERIES[0], 600, where=where, params={"docs": ["d1", "owner"]}).ids.size == 10
    for params, message in (
        ({}, ":who has no value"),
        ({"who": None}, "who is None"),
        ({"who": ["a"]}, "a list after"),
    ):
        with pytest.raises(InputError, match=message):
            run.search(QUERIES[0], where="owner = :who", params=params)
