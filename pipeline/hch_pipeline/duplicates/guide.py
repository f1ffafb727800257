"""Help in choosing a distance: how many rows each would drop, and pairs that lie so far apart."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hch_core.arrays import Vector
from hch_core.method.normalizing import Normalizer
from hch_core.search.greedy import DROPPED, Choice
from hch_core.search.keys import NO_KEY, distances_of, rows_of
from hch_core.search.pairs import Goal
from hch_pipeline.duplicates.finding import Ranked
from hch_pipeline.joining.join import Join
from hch_pipeline.joining.measuring import Measured
from hch_pipeline.joining.workplace import Workplace
from hch_pipeline.reports.drawing import BLUE, drawn, panels
from hch_pipeline.reports.page import Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEAREST = 8  # of the rows that are preferred to it, which each row gets
_MOST_RECALL = 0.9
_MOST_DISTANCES = 10
_EXAMPLES = 2  # for each distance
_LAST_SHARE = 0.7  # of the rows have a preferred one within the largest distance that is shown
_ROUND_NUMBERS = np.array([1, 1.5, 2, 3, 5, 7])


class Step(NamedTuple):
    within: float
    dropped: int
    examples: list[tuple[int, int, float]]  # the ranks of two rows, and their distance


def steps_for(ranked: Ranked, recall: float, place: Workplace) -> tuple[list[Step], Measured]:
    """The counts are near those of `find_duplicates`, but rest on each row's nearest few alone."""
    normalizer, most = ranked.corpus.normalizer, 1 if ranked.others else _NEAREST
    goal = Goal.of(normalizer, None, most, nearest=True, only_earlier=True)
    join, keys = (
        Join(ranked.corpus, goal, min(recall, _MOST_RECALL), place),
        np.full((ranked.count, most), NO_KEY),
    )
    for _, pairs in join.pairs():
        best = pairs.first(most)
        keys[best.askers, best.places] = best.keys
    having = np.flatnonzero(keys[:, 0] != NO_KEY)
    nearest = distances_of(keys[having, 0], normalizer)
    steps, earlier = [], -np.inf
    for within in _round_distances(nearest, normalizer):
        between = np.flatnonzero((nearest > earlier) & (nearest <= within))
        shown = between[np.argsort(-nearest[between], kind="stable")[:_EXAMPLES]]
        examples = [
            (int(having[each]), int(rows_of(keys[having[each], 0])), float(nearest[each])) for each in shown
        ]
        steps.append(Step(within, _dropped(ranked, keys, within), examples))
        earlier = within
    return steps, join.measured


def _round_distances(nearest: Vector, normalizer: Normalizer) -> list[float]:
    if normalizer.metric.inner_product:
        shares = np.geomspace(0.001, _LAST_SHARE, _MOST_DISTANCES)
        return sorted(
            {float(f"{each:.2g}") for each in (np.quantile(nearest, shares) if len(nearest) else ())}
        )
    if not len(apart := nearest[nearest > 0]):
        return [0.0]
    least, most = np.quantile(apart, [0.001, _LAST_SHARE])
    powers = 10.0 ** np.arange(np.floor(np.log10(least)), np.log10(most) + 1)
    every = np.outer(powers, _ROUND_NUMBERS).ravel()
    every = every[np.searchsorted(every, least) : np.searchsorted(every, most) + 1]
    return [0.0, *(float(f"{each:.2g}") for each in every[:: -len(every) // _MOST_DISTANCES][::-1])]


def _dropped(ranked: Ranked, keys: Vector, within: float) -> int:
    """A row whose nearest few all lie within the distance very likely has a kept duplicate too."""
    normalizer, choice = ranked.corpus.normalizer, Choice(ranked.count)
    limit = Goal.of(normalizer, within, 0, False, True).last_key
    askers, places = np.nonzero(keys <= limit)
    choice.decide(askers, keys[askers, places], np.zeros(len(askers), bool))
    are_dropped = (choice.states == DROPPED) | (keys[:, -1] <= limit)
    return int(np.count_nonzero(are_dropped) + np.count_nonzero(ranked.twin_keys <= limit))


def plot(distances: list[dict[str, Any]], rows: int) -> Callable[[str], bytes]:
    """Gives the file for a suffix."""

    def draw(figure: "Figure") -> None:
        (axes,) = panels(figure, 1, 3)
        bars = axes.bar(
            [f"{each['within']:g}" for each in distances], [each["dropped"] for each in distances]
        )
        axes.bar_label(bars, [f"{each['dropped'] / max(rows, 1):.1%}" for each in distances])
        for bar in bars:
            bar.set_color(BLUE)
        axes.set(xlabel="--within", ylabel=f"rows dropped, of {rows:,}")

    return drawn(Chart("dedup", "Rows that each distance would drop", "", draw)).__getitem__
