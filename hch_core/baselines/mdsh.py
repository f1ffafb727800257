"""Multidimensional spectral hashing (Weiss, Fergus and Torralba)."""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector, spans
from hch_core.baselines.hasher import Hasher
from hch_core.baselines.linear import LinearHasher, principal_components

WIDTH = 0.8  # of the Gaussian affinity, as a share of the rows' root mean square distance from their mean
BINS = 50
TAIL = 0.025  # the share of rows clipped at each end of an axis
MIN_WEIGHT = 0.2  # as a share of the largest eigenvalue
TILE_VALUES = 1 << 16


@dataclass(frozen=True)
class Eigenfunction:
    """A function of one principal component, tabulated on a grid and constant beyond its ends."""

    axis: int
    eigenvalue: float
    grid: Vector
    values: Vector

    def __call__(self, components: Matrix) -> Vector:
        return np.interp(components[:, self.axis], self.grid, self.values)


@dataclass(frozen=True)
class SpectralHasher(Hasher):
    """Bit j thresholds `functions[j]`. A function gives at most one bit to each layer."""

    components: LinearHasher
    functions: list[Eigenfunction]
    thresholds: Vector  # (bits,)
    weights: Vector  # (bits,)
    layers: Vector  # (bits,)

    def project(self, rows: Matrix) -> Matrix:
        components = self.components.project(rows)
        return np.column_stack([function(components) for function in self.functions]) - self.thresholds

    @property
    def ranked_by(self) -> str:
        return "affinity"

    def affinity(self, query_codes: Codes, stored_codes: Codes) -> Matrix:
        """Weighted agreement over the bits, and over every product of bits from different axes.

        Within a layer that is `prod over axes (1 + sum of the axis's w_j y_j y'_j) - 1`; layers add up.
        """
        queries, layers = self._signs(query_codes) * self.weights, self._bits_by_layer_and_axis()
        total = np.zeros((len(query_codes), len(stored_codes)), np.float32)
        for tile in spans(len(stored_codes), max(TILE_VALUES // max(len(queries), 1), 512)):
            stored = self._signs(stored_codes[tile])
            for layer in layers:
                product = np.ones((len(queries), len(stored)), np.float32)
                for bits in layer:
                    product *= 1 + np.einsum("qb,nb->qn", queries[:, bits], stored[:, bits])
                total[:, tile] += product - 1
        return total

    def _signs(self, codes: Codes) -> Matrix:
        return np.unpackbits(codes, axis=1, count=len(self.weights), bitorder="little") * np.float32(2) - 1

    def _bits_by_layer_and_axis(self) -> list[list[list[int]]]:
        groups: dict[int, dict[int, list[int]]] = {}
        for bit, (layer, function) in enumerate(zip(self.layers, self.functions, strict=True)):
            groups.setdefault(layer, {}).setdefault(function.axis, []).append(bit)
        return [list(axes.values()) for axes in groups.values()]


def learn(rows: Matrix, bits: int, rng: np.random.Generator) -> SpectralHasher:
    """Deal the bits to the strongest eigenfunctions in turn. Each cuts the rows into equal parts."""
    components = principal_components(rows, bits)
    projected = components.project(rows)
    width = WIDTH * float(np.sqrt(rows.var(axis=0, dtype=np.float64).sum())) or 1.0
    found = [f for axis in range(projected.shape[1]) for f in eigenfunctions(projected, axis, width)]
    found.sort(key=lambda function: -function.eigenvalue)
    weights = np.array([function.eigenvalue for function in found], np.float32)
    layers, chosen = np.divmod(np.arange(bits), np.count_nonzero(weights >= MIN_WEIGHT * weights[0]))
    functions = [found[index] for index in chosen]
    levels = (layers + 1) / (np.bincount(chosen)[chosen] + 1)
    thresholds = [np.quantile(f(projected), level) for f, level in zip(functions, levels, strict=True)]
    return SpectralHasher(components, functions, np.array(thresholds), weights[chosen], layers)


def eigenfunctions(components: Matrix, axis: int, width: float) -> list[Eigenfunction]:
    """Solve `P W P f = eigenvalue * D f` on one axis's histogram, leaving out the constant solution.

    P holds the bins' shares of the rows, W their Gaussian affinities, and D the row sums of `P W P`.
    """
    column = components[:, axis].astype(np.float64)
    counts, edges = np.histogram(np.clip(column, *np.quantile(column, [TAIL, 1 - TAIL])), BINS)
    grid = (edges[1:] + edges[:-1]) / 2
    affinity = np.exp(-0.5 * (np.subtract.outer(grid, grid) / width) ** 2)
    shares = (counts + 1e-3) / len(column)  # no bin is quite empty, so that D can be inverted
    graph = affinity * np.outer(shares, shares)
    scale = graph.sum(axis=1) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(graph * np.outer(scale, scale))
    return [
        Eigenfunction(axis, float(eigenvalues[mode]), grid, scale * vectors[:, mode])
        for mode in reversed(range(BINS - 1))
    ]
