"""Choosing the signs b that make |r - bD| small, by a beam search.

b'b is constant, so DD' + damping I = UU' may stand for DD'. With U upper triangular and y = U^-1 D r, the
loss is |bU - y|^2 plus a constant, and its first j terms depend on the first j signs alone. So signs can be
chosen one after another, keeping the best few paths.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used, which spares a search their time

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel, subkernel
from hch_core.numerics.lanes import load, multiply_add, smaller_half, store, view
from hch_core.numerics.products import PANEL, as_panels, padded, product

WIDE, NARROW = 16, 8  # paths
_LONG_CODE = 128  # bits; beyond, a wide beam gains little for its time
_FIRST_KEYS = np.array([0] + [np.inf] * (WIDE - 1), np.float32).view(np.int32)  # there is one path
_NUMBERS = np.arange(WIDE, dtype=np.int32)
_MINUS_SIGNS = np.array([1, -1], np.float32)  # -b, by bit
_BYTE_MINUS_SIGNS = _MINUS_SIGNS[np.arange(256)[:, None] >> np.arange(8)[::-1] & 1]  # the highest bit first


def path_count(bits: int) -> int:
    return WIDE if bits <= _LONG_CODE else NARROW


@dataclass(frozen=True)
class Beam:
    """The search for one decoder D, which decides the bits in the order of D's rows."""

    bits: int
    paths: int
    damping: float
    whitening: Array  # (U^-1 D)' in panels
    factor: Matrix  # U, padded to whole panels

    @classmethod
    def of(cls, decoder: Matrix, damping: float, paths: int = WIDE) -> "Beam":
        exact, bits = decoder.astype(np.float64), len(decoder)
        gram = exact @ exact.T + damping * np.eye(bits)
        upper = np.linalg.cholesky(gram[::-1, ::-1])[::-1, ::-1]
        factor = np.zeros((padded(bits), padded(bits)), np.float32)
        factor[:bits, :bits] = upper
        return cls(bits, paths, damping, as_panels(scipy.linalg.solve_triangular(upper, exact).T), factor)

    def search(self, residuals: Matrix) -> tuple[Matrix, Vector]:
        """The bits of each residual r as (n, bits) booleans, true for +1, and its |r - bD|^2."""
        targets = product(residuals, self.whitening)
        chosen, losses = _search(targets, self.factor, self.bits, (True,) * self.paths)
        constants = np.einsum("ij,ij->i", residuals, residuals) - np.einsum("ij,ij->i", targets, targets)
        return chosen, losses + constants - np.float32(self.damping * self.bits)


class _Paths(NamedTuple):
    """Where there are two halves, each step reads one and writes the other."""

    rests: Array  # (2, paths, size): y - bU, as it was when the panel began
    states: Array  # (2, paths, 16): y - bU in the panel
    trails: Matrix  # (2, paths): the path that each was when the panel began, and then its bits since
    heads: Vector  # (paths,) y - bU at the next bit
    keys: Vector  # (paths,) int32: the offer that each came from


@kernel
def _search(targets: Matrix, factor: Matrix, bits: int, lanes: tuple[bool, ...]) -> tuple[Matrix, Vector]:
    """Bits are decided a panel at a time. Only then does each path's y - bU change beyond that panel.

    `lanes` has an item for each path, so that their number is known when the kernel is compiled.
    """
    width, size, panels = len(lanes), len(factor), len(factor) // PANEL
    chosen, losses = np.empty((len(targets), bits), np.bool_), np.empty(len(targets), np.float32)
    rests, states = np.zeros((2, width, size), np.float32), np.zeros((2, width, PANEL), np.float32)
    trails, keys = np.zeros((2, width), np.uint32), np.zeros(width, np.int32)
    paths = _Paths(rests, states, trails, np.zeros(width, np.float32), keys)
    decided, parents = np.empty((panels, width, PANEL), np.float32), np.empty((panels, width), np.uint32)
    for row in range(len(targets)):
        for start in range(0, size, PANEL):
            store(rests, start, load(targets, row * size + start, PANEL))
        store(keys, 0, load(_FIRST_KEYS, 0, lanes))
        for panel in range(panels):
            steps = min(PANEL, bits - panel * PANEL)
            _decide_panel(factor, panel, steps, lanes, paths, decided[panel], parents[panel])
            _carry_on(factor, panel, decided[panel], parents[panel], rests)
        path = 0
        for other in range(width):
            path = other if keys[other] < keys[path] else path
        losses[row] = np.int32(keys[path]).view(np.float32)
        for panel in range(panels - 1, -1, -1):
            for step in range(min(PANEL, bits - panel * PANEL)):
                chosen[row, panel * PANEL + step] = decided[panel, path, step] < 0
            path = np.int64(parents[panel, path])  # type: ignore[assignment]
    return chosen, losses


@subkernel
def _decide_panel(
    factor: Matrix,
    panel: int,
    steps: int,
    lanes: tuple[bool, ...],
    paths: _Paths,
    decided: Matrix,
    parents: Vector,
) -> None:
    """Each path offers to go on with either sign, and the offers of least loss become the paths.

    Floats from 0 order as their bits do. An offer's key is its loss with `16 * bit + path` in the last five.
    """
    rests, states, trails, heads, keys = paths
    width, size, numbers = len(lanes), len(factor), load(_NUMBERS, 0, lanes)
    for path in range(width):
        store(states, path * PANEL, load(rests, ((panel & 1) * width + path) * size + panel * PANEL, PANEL))
        trails[0, path], heads[path] = path, states[0, path, 0]
    for step in range(steps):
        now, then, j = np.uint32(step & 1), np.uint32(~step & 1), panel * PANEL + step
        so_far = view(load(keys, 0, lanes) & -2 * WIDE, np.float32)
        low, high = load(heads, 0, lanes) + factor[j, j], load(heads, 0, lanes) - factor[j, j]
        minus = view(multiply_add(low, low, so_far), np.int32) & -2 * WIDE | numbers
        plus = view(multiply_add(high, high, so_far), np.int32) & -2 * WIDE | numbers + WIDE
        store(keys, 0, smaller_half(minus, plus))
        column, following = load(factor, j * size + panel * PANEL, PANEL), np.uint32((step + 1) % PANEL)
        for path in range(np.uint32(width)):
            parent, bit = np.uint32(keys[path] & WIDE - 1), np.uint32(keys[path] & WIDE != 0)
            state = multiply_add(
                column, _MINUS_SIGNS[bit], load(states, (now * width + parent) * PANEL, PANEL)
            )
            store(states, (then * width + path) * PANEL, state)
            trails[then, path] = 2 * trails[now, parent] + bit
            heads[path] = states[then, path, following]
    for path in range(width):
        trail = np.int64(trails[steps & 1, path]) << PANEL - steps
        store(decided, path * PANEL, load(_BYTE_MINUS_SIGNS, 8 * (trail >> 8 & 255), 8))
        store(decided, path * PANEL + 8, load(_BYTE_MINUS_SIGNS, 8 * (trail & 255), 8))
        parents[path] = trail >> PANEL


@subkernel
def _carry_on(factor: Matrix, panel: int, decided: Matrix, parents: Vector, rests: Array) -> None:
    """Take a panel's bits off the later panels of each path's y - bU, for four paths at once."""
    size, width = len(factor), len(parents)
    now, then = (panel & 1) * width, (~panel & 1) * width
    for later in range((panel + 1) * PANEL, size, PANEL):
        for path in range(0, width, 4):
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
