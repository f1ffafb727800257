"""How recall grows with the lists that a search visits and the shortlist that it rescores."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.search.rescoring import SHORTLIST
from hch_core.settings import TRUE_NEIGHBORS

LONGEST_SHORTLIST = 1 << 16
_STEP = 1.25  # from one setting to the next
_MARGIN = 1.5  # standard errors
_DEFAULT_LOSS = 0.008  # the share of the true neighbours that the default's lists may lack
_PLAIN_LOSS = 0.005  # of the codes' own recall
_SHORTLIST_GROWTH = 0.7  # as this power of the rows


def steps(least: int, most: int) -> list[int]:
    count = math.ceil(math.log(max(most / least, 1), _STEP))
    return sorted({min(round(least * _STEP**step), most) for step in range(count + 1)})


def shortlist_steps(rows: int) -> list[int]:
    return sorted({*steps(TRUE_NEIGHBORS, max(min(rows, LONGEST_SHORTLIST), TRUE_NEIGHBORS)), SHORTLIST})


@dataclass(frozen=True)
class Curve:
    """For the true 10. A run without lists has the one nprobe 0. The first shortlist is the codes' own 10."""

    rows: int  # that the run held
    nprobes: list[int]
    costs: list[float]  # of scanning so many lists, in rescored rows
    shortlists: list[int]
    recalls: list[list[float]]  # for each nprobe and shortlist, less a margin for the luck of the queries
    nprobe: int  # the default
    plain_nprobe: int  # that for up to 10 hits by the codes alone, which would miss many anyway
    rescored: float  # the recall of the default search with exact rescoring
    list_rules: dict[str, Any] | None = None  # a `ListRules`; None without lists, and up to run format 3
    caution: list[float] = field(default_factory=list)  # of `judge`: see `stages/stopping.py`; empty likewise

    @classmethod
    def of(cls, rows: int, nprobes: list[int], costs: Vector, visited: Matrix, found: Array) -> "Curve":
        """The shares of each query's true rows that are `visited` by each nprobe, and `found` by each
        nprobe and each of `shortlist_steps`."""
        enough = np.flatnonzero(less_margin(visited) >= 1 - _DEFAULT_LOSS)
        default, shortlists = enough.min(initial=len(nprobes) - 1), shortlist_steps(rows)
        rescored = float(found[:, default, shortlists.index(SHORTLIST)].mean())
        too_few = np.flatnonzero(less_margin(1 + found[:, :, 0] - found[:, -1:, 0]) < 1 - _PLAIN_LOSS)
        defaults = nprobes[default], nprobes[min(too_few.max(initial=-1) + 1, default)]
        recalls = less_margin(found).round(4).tolist()
        return cls(rows, nprobes, costs.round(1).tolist(), shortlists, recalls, *defaults, rescored)

    def default_nprobe(self, k: int, rescoring: bool) -> int:
        return nprobe_for(k, self.nprobe) if rescoring or k > TRUE_NEIGHBORS else self.plain_nprobe

    def best(self, rescoring: bool) -> float:
        return float(self._recalls(rescoring).max())

    def cheapest(self, recall: float, rescoring: bool, k: int, rows: int) -> tuple[int, int]:
        """The nprobe and the shortlist for a recall up to `best`, in a run that now has so many rows."""
        recalls = self._recalls(rescoring)
        costs = np.add.outer(self.costs, self.shortlists[: recalls.shape[1]])
        breadth, depth = np.unravel_index(np.where(recalls >= recall, costs, np.inf).argmin(), costs.shape)
        growth = max(k / TRUE_NEIGHBORS, 1) * max(rows / self.rows, 1) ** _SHORTLIST_GROWTH
        return nprobe_for(k, self.nprobes[breadth]), math.ceil(self.shortlists[depth] * growth)

    def shortlist_recall(self, length: float) -> float:
        """Of a shortlist from all the lists."""
        return float(np.interp(length, self.shortlists, self.recalls[-1]))

    def shortlist_for(self, recall: float) -> int:
        """From all the lists; the longest, where none reaches it."""
        reaching = (
            length for length, own in zip(self.shortlists, self.recalls[-1], strict=True) if own >= recall
        )
        return next(reaching, self.shortlists[-1])

    def for_other_lists(self, count: int) -> "Curve":
        """What still holds where the lists were made anew, and nothing can be measured: visit them all."""
        return replace(
            self,
            nprobes=[count],
            costs=self.costs[-1:],
            recalls=self.recalls[-1:],
            nprobe=count,
            plain_nprobe=count,
            list_rules=None,
        )

    def _recalls(self, rescoring: bool) -> Matrix:
        return np.array(self.recalls)[:, : None if rescoring else 1]


def nprobe_for(k: int, nprobe: int) -> int:
    """More neighbours lie in more lists."""
    return math.ceil(nprobe * max(k / TRUE_NEIGHBORS, 1) ** 0.75)


def less_margin(shares: Array) -> Array:
    errors = shares.std(axis=0, dtype=np.float64) / math.sqrt(len(shares))
    return np.maximum(shares.mean(axis=0, dtype=np.float64) - _MARGIN * errors, 0)
