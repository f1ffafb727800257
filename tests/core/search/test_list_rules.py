"""Right answers come from walking each query through all its lists."""

import numpy as np
import pytest

from hch_core.search.list_rules import Journeys, ListRules
from hch_core.search.widening import next_nprobes

QUERIES, TRUE_ROWS = 200, 100


def long_journeys(lists):
    """Some queries must visit thousands of lists, and the scores of their hits tell which."""
    rng = np.random.default_rng(0)
    centres = np.tile(np.float32(1 + np.log1p(np.arange(lists))), (QUERIES, 1))
    entries = np.tile(1000 * np.arange(1, lists + 1), (QUERIES, 1))
    reach = rng.integers(lists // 50, lists // 4, (QUERIES, 1))
    true_scores = np.repeat(centres[0, reach], TRUE_ROWS, axis=1)
    return centres, entries, true_scores, rng.integers(0, reach, (QUERIES, TRUE_ROWS))


@pytest.mark.parametrize("lists", [500, 20_000])
def test_a_fitted_rule_misses_no_more_than_its_share_and_stops_in_time(lists):
    centres, _, true_scores, visits_before = whole = long_journeys(lists)
    first, rule = ListRules.fitted(Journeys.of(*whole), False, False).chosen(10, 0.05)
    visited = []
    for own, limit in zip(centres, rule.limits(true_scores[:, 9], centres[:, 0]), strict=True):
        nprobe, wanted = first, int((own < limit).sum())
        while nprobe < wanted:
            nprobe = next_nprobes(nprobe, wanted)
        visited.append(nprobe)
    assert (visits_before[:, :10] >= np.array(visited)[:, None]).mean() <= 0.05
    assert np.mean(visited) < lists / 3


def test_journeys_hardly_grow_with_a_large_index():
    small, large = (Journeys.of(*long_journeys(lists)) for lists in (2000, 20_000))
    assert large.centres.size + large.entries.size < 1.3 * (small.centres.size + small.entries.size)
