"""When a query has gone far enough, in the lists and in the shortlist. It is judged by its own hits alone."""

import math
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import lean_kernel, subkernel
from hch_core.search.keys import NO_KEY, score_of, select_smallest

NO_EDGES = np.empty((0, 4), np.float32)
FIRST, NEXT, OFFSET, GAIN = range(4)  # the columns of a batch's edges; see `routing.route`

# The rows after a shortlist stand as three groups. Their middles and sizes are in units of its length.
_LATER_RANKS, _LATER_SIZES = np.log([1.125, 1.375, 1.75]), np.array([0.25, 0.25, 0.5])
_SKIPPED_SHARE = 8  # the first eighth of a shortlist tells little of what comes after it


class ListRule(NamedTuple):
    """With h the score of its k-th hit so far, a query is to visit every list whose centre scores below

        max(ratio h, the first centre's score + margin h) + slack.

    Squared distances use `ratio` and `margin`. Inner products have no zero to scale from, and use `slack`.
    """

    ratio: float = 1.0
    margin: float = 0.0
    slack: float = 0.0

    def limits(self, kth: Vector, first: Vector) -> Vector:
        by_margin = first + self.margin * kth if self.margin else -np.inf
        return np.maximum(self.ratio * kth, by_margin) + self.slack


class Stopping(NamedTuple):
    lists: ListRule | None = None  # None where a search visits no more lists than it began with
    missed: float = math.inf  # the share of its true rows that a query may expect beyond its shortlist
    error: float = 0.0  # without rescoring: by so much a row's distance exceeds that of its code, on average


@lean_kernel
def judge(
    keys: Matrix,
    k: int,
    edges: Matrix,
    rule: tuple[float, ...],
    log_ranks: Vector,
    room: Vector,
    verdicts: Matrix,
) -> bool:
    """Whether any query must go on. `keys` are their hits, or their rescored shortlists in the scan's order.

    `rule` has the three numbers of a `ListRule`, and `missed` and `error`. For each query, `verdicts` gets
    the router's score up to which it is to visit lists, or -inf; and the share that it may miss further on.
    `log_ranks` has log(rank / length) of a shortlist, or is empty if those are not to be judged.
    """
    ratio, margin, slack, most_missed, error = rule
    goes_on = False
    for query in range(len(keys)):
        count = 0
        for key in keys[query]:
            room[count] = key
            count += key != NO_KEY
        verdicts[query, 0], verdicts[query, 1] = -np.inf, 0
        if count < k:
            continue
        select_smallest(room, count, k)
        kth = np.float64(score_of(room[k - 1]))
        if len(edges):
            edge, scaled = edges[query], (kth + error) * edges[query, GAIN]
            limit = max(ratio * scaled, edge[FIRST] + edge[OFFSET] + margin * scaled if margin else -np.inf)
            if edge[NEXT] + edge[OFFSET] < limit + slack:
                verdicts[query, 0], goes_on = limit + slack - edge[OFFSET], True
        if count == len(log_ranks):
            verdicts[query, 1] = _rows_beyond(keys[query], log_ranks, kth) / k
            goes_on |= verdicts[query, 1] > most_missed
    return goes_on


@subkernel
def _rows_beyond(keys: Vector, log_ranks: Vector, kth: float) -> float:
    """How many of as many rows again would beat `kth`.

    The exact scores are taken to rise in line with the log of the rank, with normal errors about that line.
    """
    first = len(keys) // _SKIPPED_SHARE
    count = len(keys) - first
    x = y = xx = xy = yy = 0.0
    for rank in range(first, len(keys)):
        score, log_rank = np.float64(score_of(keys[rank])) - kth, log_ranks[rank]
        x, y = x + log_rank, y + score
        xx, xy, yy = xx + log_rank * log_rank, xy + log_rank * score, yy + score * score
    x, y = x / count, y / count
    xx, xy, yy = xx / count - x * x, xy / count - x * y, yy / count - y * y
    slope = max(xy, 0.0) / max(xx, 1e-30)
    variance = yy - slope * xy
    if not variance > 0:  # they all tie, so no later row is better
        return 0.0
    expected = 0.0
    for group in range(len(_LATER_RANKS)):
        gap = y + slope * (_LATER_RANKS[group] - x)
        expected += _LATER_SIZES[group] * math.erfc(gap / math.sqrt(2 * variance)) / 2
    return expected * len(keys)


def log_ranks(length: int) -> Vector:
    return np.log(np.arange(1, length + 1) / length)


def missed_shares(keys: Matrix, k: int) -> Vector:
    """What `judge` expects of these rescored shortlists."""
    verdicts, room = np.empty((len(keys), 2)), np.empty(keys.shape[1] + 1, np.int64)
    judge(keys, k, NO_EDGES, (1.0, 0.0, 0.0, math.inf, 0.0), log_ranks(keys.shape[1]), room, verdicts)
    return verdicts[:, 1]
