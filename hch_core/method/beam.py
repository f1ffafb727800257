"""Choosing the signs b that make |r - bD| small, by a beam search.

b'b is constant, so DD' + damping I = UU' may stand for DD'. With U upper triangular and y = U^-1 D r, the
loss is |bU - y|^2 plus a constant, and its first j terms depend on the first j signs alone. So signs can be
chosen one after another, keeping the best few paths.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel, lean_kernel
from hch_core.numerics.lanes import load, multiply_add, store, view, zeros
from hch_core.numerics.products import PANEL, as_panels, padded, product

WIDEST = 16  # paths
_OFFERS = 2 * WIDEST


@dataclass(frozen=True)
class Beam:
    """The search for one decoder D, which decides the bits in the order of D's rows."""

    bits: int
    damping: float
    whitening: Array  # (U^-1 D)' in panels
    factor: Matrix  # U, padded to whole panels

    @classmethod
    def of(cls, decoder: Matrix, damping: float) -> "Beam":
        exact, bits = decoder.astype(np.float64), len(decoder)
        gram = exact @ exact.T + damping * np.eye(bits)
        upper = np.linalg.cholesky(gram[::-1, ::-1])[::-1, ::-1]
        factor = np.zeros((padded(bits), padded(bits)), np.float32)
        factor[:bits, :bits] = upper
        return cls(bits, damping, as_panels(scipy.linalg.solve_triangular(upper, exact).T), factor)

    def search(self, residuals: Matrix, width: int = WIDEST) -> tuple[Matrix, Vector]:
        """The bits of each residual r as (n, bits) booleans, true for +1, and its |r - bD|^2."""
        targets = product(residuals, self.whitening)
        chosen, losses = _search(targets, self.factor, self.bits, width)
        constants = np.einsum("ij,ij->i", residuals, residuals) - np.einsum("ij,ij->i", targets, targets)
        return chosen, losses + constants - np.float32(self.damping * self.bits)


@kernel
def _search(targets: Matrix, factor: Matrix, bits: int, width: int) -> tuple[Matrix, Vector]:
    """Bits are decided a panel at a time. Only then does each path's y - bU change beyond that panel."""
    size, panels = len(factor), len(factor) // PANEL
    chosen, losses = np.empty((len(targets), bits), np.bool_), np.empty(len(targets), np.float32)
    rests, near = np.zeros((2, WIDEST, size), np.float32), np.zeros((2, WIDEST, PANEL), np.float32)
    trails, costs = np.zeros((panels, 2, WIDEST), np.int64), np.empty(WIDEST, np.float32)
    offers, ranks = np.empty((2, _OFFERS), np.float32), np.empty((3, _OFFERS), np.uint32)
    ranks[0] = np.arange(_OFFERS)
    for row in range(len(targets)):
        rests[0, 0], costs[:], costs[0] = targets[row], np.inf, 0
        for panel in range(panels):
            now, steps = panel & 1, min(PANEL, bits - panel * PANEL)
            for path in range(width):
                store(near, path * PANEL, load(rests, (now * WIDEST + path) * size + panel * PANEL, PANEL))
                trails[panel, 0, path] = path << PANEL
            _decide_panel(factor, panel, steps, width, near, trails, costs, offers, ranks)
            trails[panel, 0] = trails[panel, steps & 1]
            _carry_on(factor, panel, width, trails, rests)
        path, losses[row] = 0, costs[0]
        for panel in range(panels - 1, -1, -1):
            trail = trails[panel, 0, path]
            for step in range(min(PANEL, bits - panel * PANEL)):
                chosen[row, panel * PANEL + step] = trail >> step & 1
            path = trail >> PANEL
    return chosen, losses


@lean_kernel
def _decide_panel(
    factor: Matrix,
    panel: int,
    steps: int,
    width: int,
    near: Array,
    trails: Array,
    costs: Vector,
    offers: Matrix,
    ranks: Matrix,
) -> None:
    """`near` is each path's y - bU in the panel. Its trail is its bits there, below its parent's number.

    `near` and `trails` have two halves, which take turns. Offer `2 * path + bit` goes on from a path.
    """
    for step in range(steps):
        now, then, j = step & 1, ~step & 1, panel * PANEL + step
        column, own = load(factor, j * len(factor) + panel * PANEL, PANEL), factor[j, j]
        for path in range(width):
            rest = near[now, path, step]
            offers[0, 2 * path] = costs[path] + (rest + own) * (rest + own)
            offers[0, 2 * path + 1] = costs[path] + (rest - own) * (rest - own)
        # Floats from 0 order as their bits do. An offer's number takes the last five, so no two are equal.
        keys = view(load(offers, 0, _OFFERS), np.uint32) >> 5 << 5 | load(ranks, 0, _OFFERS)
        store(ranks, _OFFERS, keys)
        below = zeros(np.int32, _OFFERS)
        for offer in range(2 * width):
            below -= zeros(np.int32, _OFFERS) + ranks[1, offer] < view(keys, np.int32)
        store(ranks, _OFFERS, view(below, np.uint32))
        for offer in range(2 * width):
            ranks[2, ranks[1, offer]] = offer
        for path in range(width):
            parent, bit = np.int64(ranks[2, path]) >> 1, np.int64(ranks[2, path]) & 1
            costs[path] = offers[0, ranks[2, path]]
            trails[panel, then, path] = trails[panel, now, parent] | bit << step
            before = load(near, (now * WIDEST + parent) * PANEL, PANEL)
            store(near, (then * WIDEST + path) * PANEL, multiply_add(column, 1 - 2 * bit, before))


@lean_kernel
def _carry_on(factor: Matrix, panel: int, width: int, trails: Array, rests: Array) -> None:
    """Take a panel's bits off the later panels of each path's y - bU."""
    size, now, then = len(factor), panel & 1, ~panel & 1
    for path in range(width):
        trail = trails[panel, 0, path]
        for later in range((panel + 1) * PANEL, size, PANEL):
            rest = load(rests, (now * WIDEST + (trail >> PANEL)) * size + later, PANEL)
            for step in range(PANEL):
                column = load(factor, (panel * PANEL + step) * size + later, PANEL)
                rest = multiply_add(column, 1 - 2 * (trail >> step & 1), rest)
            store(rests, (then * WIDEST + path) * size + later, rest)
