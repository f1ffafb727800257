"""Comparing searches at equal recall: each side's fastest setting that reaches it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from benchmarks.drawing import panels
from benchmarks.measuring import heading, line

_LOOKS = {
    "compact": ("HCH compact", "#0072b2", "o-"),
    "faiss": ("faiss OPQ, IVF, fast scan", "#d55e00", "^--"),
    "neighbors": ("HCH neighbors", "#009e73", "s:"),
    "semantic": ("HCH semantic", "#555555", "D:"),
}
_WAYS = {(1, False): "one thread", (2, False): "two threads", (1, True): "one query alone"}


@dataclass(frozen=True)
class Point:
    method: str
    index: str
    size: int  # bytes of a code
    probe: int | None
    shortlist: int  # 0 without rescoring
    k: int
    threads: int
    alone: bool
    recall: float  # of the true 10 in the first k
    rate: float  # queries a second


def among(points: Sequence[Point], rescored: bool, **fields: object) -> list[Point]:
    return [p for p in points if bool(p.shortlist) == rescored and fields.items() <= vars(p).items()]


def fastest(points: Sequence[Point], recall: float) -> float:
    return max((point.rate for point in points if point.recall >= recall), default=0.0)


def frontier(points: Sequence[Point]) -> list[Point]:
    """Those that no other beats in both recall and speed, by rising recall."""
    return sorted((p for p in points if p.rate >= fastest(points, p.recall)), key=lambda p: p.recall)


def print_tables(points: Sequence[Point], recalls: Sequence[float]) -> None:
    """HCH's speed over faiss's: the least and the greatest over all the recalls that faiss reaches."""
    sizes = sorted({point.size for point in points})
    heading("bytes", "search", "best recall: HCH, faiss", *_WAYS.values())
    for size, k in product(sizes, (10, 100)):
        cells, both = [], among(points, False, size=size, k=k)
        for threads, alone in _WAYS:
            ours, theirs = (
                among(both, False, method=m, threads=threads, alone=alone) for m in ("compact", "faiss")
            )
            ratios = [fastest(ours, point.recall) / point.rate for point in frontier(theirs)]
            cells.append(f"{min(ratios):.1f} to {max(ratios):.1f}")
        best = (f"{max(point.recall for point in side):.3f}" for side in (ours, theirs))
        line(size, f"codes alone, k = {k}", ", ".join(best), *cells)
    heading("bytes", "exact rescoring to", *(f"{way}: HCH, faiss" for way in _WAYS.values()))
    for size, recall in product(sizes, recalls):
        rates = [
            [
                fastest(among(points, True, method=m, size=size, threads=threads, alone=alone), recall)
                for m in ("compact", "faiss")
            ]
            for threads, alone in _WAYS
        ]
        line(size, recall, *(f"{a:,.0f}, {b:,.0f}" + (f" ({a / b:.1f})" if b else "") for a, b in rates))


def draw(points: Sequence[Point], out: Path) -> None:
    sizes = sorted({point.size for point in points})
    searches = [(size, False) for size in sizes] + [(sizes[0], True)]
    with panels(len(searches), "queries a second, one thread", out, one_scale=True) as row:
        for axes, (size, rescored) in zip(row, searches, strict=True):
            alike = among(points, rescored, size=size, k=10, threads=1, alone=False)
            for method, (label, colour, style) in _LOOKS.items():
                if best := frontier(among(alike, rescored, method=method)):
                    recalls, rates = [point.recall for point in best], [point.rate for point in best]
                    axes.plot(recalls, rates, style, color=colour, label=label, markersize=4)
            title = f"{size} bytes, {'exact rescoring' if rescored else 'codes alone'}"
            axes.set(title=title, xlabel="true 10 in the first 10", yscale="log")
            axes.grid(alpha=0.3)
