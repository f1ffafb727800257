"""Choosing the signs b that make |r - bD| small, by a beam search.

b'b is constant, so DD' + damping I = UU' may stand for DD'. With U upper triangular and y = U^-1 D r, the
loss is |bU - y|^2 plus a constant, and its first j terms depend on the first j signs alone. So signs can be
chosen one after another, keeping the best few paths.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel, subkernel
from hch_core.numerics.lanes import load, multiply_add, smaller_half, store, view, zeros
from hch_core.numerics.products import PANEL, as_panels, padded, product

WIDTH = 16  # paths
_OFFERS = 2 * WIDTH
_STATE = 2 * PANEL
_FIRST_KEYS = np.array([0] + [np.inf] * (WIDTH - 1), np.float32).view(np.int32)  # there is one path
_NUMBERS = np.arange(WIDTH, dtype=np.int32)
_MARKS = np.eye(PANEL, dtype=np.float32)
_MINUS_SIGNS = np.repeat(np.array([1, -1], np.float32), WIDTH)  # -b, by offer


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

    def search(self, residuals: Matrix) -> tuple[Matrix, Vector]:
        """The bits of each residual r as (n, bits) booleans, true for +1, and its |r - bD|^2."""
        targets = product(residuals, self.whitening)
        chosen, losses = _search(targets, self.factor, self.bits)
        constants = np.einsum("ij,ij->i", residuals, residuals) - np.einsum("ij,ij->i", targets, targets)
        return chosen, losses + constants - np.float32(self.damping * self.bits)


class _Paths(NamedTuple):
    """Where there are two halves, each step reads one and writes the other."""

    rests: Array  # (2, paths, size): y - bU, as it was when the panel began
    states: Array  # (2, paths, 32): y - bU in the panel, then -b there
    origins: Matrix  # (2, paths): the path that each was when the panel began
    heads: Vector  # (paths,) y - bU at the next bit
    keys: Vector  # (paths,) int32: the offer that each came from


@kernel
def _search(targets: Matrix, factor: Matrix, bits: int) -> tuple[Matrix, Vector]:
    """Bits are decided a panel at a time. Only then does each path's y - bU change beyond that panel."""
    size, panels = len(factor), len(factor) // PANEL
    chosen, losses = np.empty((len(targets), bits), np.bool_), np.empty(len(targets), np.float32)
    rests, states = np.zeros((2, WIDTH, size), np.float32), np.zeros((2, WIDTH, _STATE), np.float32)
    origins, keys = np.zeros((2, WIDTH), np.uint32), np.zeros(WIDTH, np.int32)
    paths = _Paths(rests, states, origins, np.zeros(WIDTH, np.float32), keys)
    decided, parents = np.empty((panels, WIDTH, PANEL), np.float32), np.empty((panels, WIDTH), np.uint32)
    for row in range(len(targets)):
        for start in range(0, size, PANEL):
            store(rests, start, load(targets, row * size + start, PANEL))
        store(keys, 0, load(_FIRST_KEYS, 0, WIDTH))
        for panel in range(panels):
            _decide_panel(
                factor, panel, min(PANEL, bits - panel * PANEL), paths, decided[panel], parents[panel]
            )
            _carry_on(factor, panel, decided[panel], parents[panel], rests)
        path = 0
        for other in range(WIDTH):
            path = other if keys[other] < keys[path] else path
        losses[row] = np.int32(keys[path]).view(np.float32)
        for panel in range(panels - 1, -1, -1):
            for step in range(min(PANEL, bits - panel * PANEL)):
                chosen[row, panel * PANEL + step] = decided[panel, path, step] < 0
            path = np.int64(parents[panel, path])  # type: ignore[assignment]
    return chosen, losses


@subkernel
def _decide_panel(
    factor: Matrix, panel: int, steps: int, paths: _Paths, decided: Matrix, parents: Vector
) -> None:
    """Each path offers to go on with either sign, and the offers of least loss become the paths.

    Floats from 0 order as their bits do. An offer's key is its loss with `16 * bit + path` in the last five.
    """
    rests, states, origins, heads, keys = paths
    size, numbers = len(factor), load(_NUMBERS, 0, WIDTH)
    for path in range(WIDTH):
        store(states, path * _STATE, load(rests, ((panel & 1) * WIDTH + path) * size + panel * PANEL, PANEL))
        store(states, path * _STATE + PANEL, zeros(np.float32, PANEL))
        origins[0, path], heads[path] = path, states[0, path, 0]
    for step in range(steps):
        now, then, j = np.uint32(step & 1), np.uint32(~step & 1), panel * PANEL + step
        so_far = view(load(keys, 0, WIDTH) & -_OFFERS, np.float32)
        low, high = load(heads, 0, WIDTH) + factor[j, j], load(heads, 0, WIDTH) - factor[j, j]
        minus = view(multiply_add(low, low, so_far), np.int32) & -_OFFERS | numbers
        plus = view(multiply_add(high, high, so_far), np.int32) & -_OFFERS | numbers + WIDTH
        store(keys, 0, smaller_half(minus, plus))
        column, mark = load(factor, j * size + panel * PANEL, PANEL), load(_MARKS, step * PANEL, PANEL)
        for path in range(np.uint32(WIDTH)):
            offer = np.uint32(keys[path] & _OFFERS - 1)
            parent, sign = np.uint32(offer & WIDTH - 1), _MINUS_SIGNS[offer]
            source, target = (now * WIDTH + parent) * _STATE, (then * WIDTH + path) * _STATE
            store(states, target, multiply_add(column, sign, load(states, source, PANEL)))
            store(states, target + PANEL, multiply_add(mark, sign, load(states, source + PANEL, PANEL)))
            origins[then, path], heads[path] = origins[now, parent], states[then, path, np.uint32(step + 1)]
    for path in range(WIDTH):
        store(decided, path * PANEL, load(states, ((steps & 1) * WIDTH + path) * _STATE + PANEL, PANEL))
        parents[path] = origins[steps & 1, path]


@subkernel
def _carry_on(factor: Matrix, panel: int, decided: Matrix, parents: Vector, rests: Array) -> None:
    """Take a panel's bits off the later panels of each path's y - bU, for four paths at once."""
    size, now, then = len(factor), (panel & 1) * WIDTH, (~panel & 1) * WIDTH
    for later in range((panel + 1) * PANEL, size, PANEL):
        for path in range(0, WIDTH, 4):
            signs = decided[path : path + 4]
            a = load(rests, (now + parents[path]) * size + later, PANEL)
            b = load(rests, (now + parents[path + 1]) * size + later, PANEL)
            c = load(rests, (now + parents[path + 2]) * size + later, PANEL)
            d = load(rests, (now + parents[path + 3]) * size + later, PANEL)
            for step in range(PANEL):
                column = load(factor, (panel * PANEL + step) * size + later, PANEL)
                a, b = multiply_add(column, signs[0, step], a), multiply_add(column, signs[1, step], b)
                c, d = multiply_add(column, signs[2, step], c), multiply_add(column, signs[3, step], d)
            store(rests, (then + path) * size + later, a)
            store(rests, (then + path + 1) * size + later, b)
            store(rests, (then + path + 2) * size + later, c)
            store(rests, (then + path + 3) * size + later, d)
