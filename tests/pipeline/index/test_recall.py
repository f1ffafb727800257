"""`recall=`, against a brute-force ranking of queries that training never saw."""

import re

import numpy as np
import pytest

from hch_core import InputError
from hch_storage import open_run
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location
from hch_storage.search.options import SearchOptions
from hch_storage.search.plan import Plan
from tests.pipeline.index.conftest import COUNT, QUERIES, recall
from tests.processes import hch_here

RUNS = [{}, {"metric": "cosine"}, {"metric": "dot"}, {"preset": "neighbors"}]


@pytest.mark.parametrize("options", RUNS)
@pytest.mark.parametrize("wanted", [0.8, 0.9, 0.95])
def test_the_recall_that_is_asked_is_reached_and_not_by_scanning_everything(indexed, options, wanted):
    run = open_run(folder := indexed(**options))
    reached = recall(run.search(QUERIES, recall=wanted).ids, metric=run.settings["metric"])
    assert wanted - 0.02 < reached < wanted + 0.1
    plan = Plan.of(SearchOptions(10, recall=wanted), open_reader(Location(folder)))
    assert plan.shortlist < COUNT / 10
    assert (plan.usual_probe or 0) < COUNT**0.5 / 2


@pytest.mark.parametrize("k", [1, 100])
@pytest.mark.parametrize("options", [{}, {"preset": "neighbors"}])
def test_it_holds_for_other_numbers_of_hits(indexed, options, k):
    assert recall(open_run(indexed(**options)).search(QUERIES, k, recall=0.9).ids) > 0.88


def test_a_recall_beyond_reach_is_refused_with_the_best_that_can_be_had(indexed):
    run = open_run(indexed(no_vectors=True))
    with pytest.raises(InputError, match=r"cannot reach a recall of 0\.99.*without --no-vectors") as refusal:
        run.search(QUERIES, recall=0.99)
    best = float(re.search(r"best is (0\.\d+)", str(refusal.value))[1])
    assert recall(run.search(QUERIES, recall=best).ids) == pytest.approx(best, abs=0.04)


@pytest.mark.parametrize(
    ("way", "message"),
    [
        ({"recall": 95}, "such as 0.95"),
        ({"recall": float("nan")}, "such as 0.95"),
        ({"recall": 0.9, "nprobe": 3}, "recall chooses nprobe"),
        ({"probe": 1, "nprobe": 3}, "Give only one"),
        ({"nprobe": 0}, "nprobe is 0"),
    ],
)
def test_options_that_contradict_each_other_are_refused(indexed, way, message):
    with pytest.raises(InputError, match=message):
        open_run(indexed()).search(QUERIES, **way)


def test_the_command_takes_it_and_the_summary_tells_both_recalls(indexed, tmp_path):
    np.save(tmp_path / "queries.npy", QUERIES)
    hch_here("search", indexed(), tmp_path / "queries.npy", "--recall", 0.9, "--out", tmp_path / "hits.npz")
    run = open_run(indexed())
    np.testing.assert_array_equal(np.load(tmp_path / "hits.npz")["ids"], run.search(QUERIES, recall=0.9).ids)
    told = re.search(r"(\S+) by the codes alone, (\S+) with exact", hch_here("info", indexed()).stdout)
    measured = [recall(run.search(QUERIES, rescore=rescore).ids) for rescore in (None, "exact")]
    assert list(map(float, told.groups())) == pytest.approx(measured, abs=0.04)
