"""What a query needs to score a cell's rows: its weights D r, and from them a table for each four bits."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, aligned_zeros
from hch_core.lazy import cached
from hch_core.model.compact import CompactModel
from hch_core.numerics.compiled import inlined, strict_subkernel
from hch_core.numerics.lanes import load, store, zeros
from hch_core.numerics.nearest_lanes import larger
from hch_core.numerics.scan_lanes import converted, lane_max
from hch_core.numerics.vector_products import (
    WIDE,
    Quantized,
    bfloat16_panels,
    bfloat16_product,
    dot,
    filled_up,
    float_product,
    panel_product,
    quantize,
    wide_panels,
    widened,
)
from hch_core.search.blocks import LINE, block_type, code_lines
from hch_core.search.routing import Router, cell_router

_ENTRIES = 16
_TOP_LEVEL = 63  # entries lie within so many levels of their middle, so that two add up to a byte
_ESTIMATED_SPREAD = 200  # beyond this ratio of a bit's variance to the error's, byte tables are too coarse
_ROUNDING = np.float32(1e-5)  # what float32 sums may be off by, for their size
_FACTORS = np.float32(2 - 4 * (np.arange(_ENTRIES) >> np.arange(4)[:, None] & 1))  # -2 b, of four bits


class Decoders(NamedTuple):
    """A model, as the kernel takes it."""

    axes: Array  # in wide panels; none if the model has none
    centres: Matrix  # (cells, p)
    exact: Array  # each cell's D' in `bfloat16_panels`; none if scores are to be estimated
    rounded: Array  # the same as `Quantized` panels; none if scores are to be exact
    scales: Matrix  # of those
    origin: Vector  # (d,) minus the source's origin, as a normalized row, for an inner product
    width: int  # p
    lines: int  # of a block's codes
    stride: int  # the bytes of a block
    has_gains: bool
    inner_product: bool
    right_angle: float  # the score of a zero vector

    @classmethod
    def of(cls, model: CompactModel, exact: bool) -> "Decoders":
        normalizer, cells = model.normalizer, range(model.cell_count)
        floats, integers = np.empty((0, 0, 0, WIDE), np.uint32), np.empty((0, 0, 0, WIDE), np.int32)
        scales = np.empty((0, 0), np.float32)
        if exact:
            floats = _stacked(bfloat16_panels(decoder) for decoder in model.decoders)
        else:
            panels, each, _ = zip(*(Quantized.of(model.decoder(cell)) for cell in cells), strict=True)
            integers, scales = _stacked(panels), np.stack(each)
        origin = (normalizer.centre / normalizer.radius * normalizer.metric.inner_product).astype(np.float32)
        return cls(
            np.empty((0, 0, WIDE), np.float32) if model.axes is None else wide_panels(model.axes.T),
            filled_up(model.centres, model.cell_count, widened(model.width)),
            floats,
            integers,
            scales,
            filled_up(origin[None], 1, widened(model.columns))[0],
            model.width,
            code_lines(model),
            block_type(model).itemsize,
            normalizer.metric.unit_length,
            normalizer.metric.inner_product,
            normalizer.right_angle if normalizer.metric.unit_length else 0.0,
        )


class QueryModel:
    """The forms in which queries meet a model. Each is made when first needed."""

    def __init__(self, model: CompactModel) -> None:
        self._model = model

    @cached
    def exact(self) -> Decoders:
        return Decoders.of(self._model, exact=True)

    @cached
    def for_shortlists(self) -> Decoders:
        longest = (np.square(self._model.decoder(cell)[0]).sum() for cell in range(self._model.cell_count))
        is_coarse = np.any(np.fromiter(longest, float) > _ESTIMATED_SPREAD * self._model.dampings)
        return self.exact if is_coarse else Decoders.of(self._model, exact=False)

    @cached
    def cell_router(self) -> Router:
        return cell_router(self._model, np.int16)


def _stacked(arrays: Iterable[Array]) -> Array:
    arrays = list(arrays)
    return np.stack(arrays, out=aligned_zeros((len(arrays), *arrays[0].shape), arrays[0].dtype))


class Tables(NamedTuple):
    """Each query's, for one cell at a time. A row scores about `(floor + step * levels + term) * gain`."""

    reduced: Matrix  # the queries along the axes, and then room for an r
    integers: Vector  # room for that r, rounded
    weights: Matrix  # D r
    entries: Matrix  # uint8: for each line of code, the tables of its bytes' low halves and then of the high
    constants: Matrix  # the score before weights and term; the floor; the step; and what the axes miss


@strict_subkernel
def reduce_query(decoders: Decoders, query: Vector, tables: Tables, number: int) -> None:
    """Fill in what is the same for every cell."""
    reduced, missed = tables.reduced[number], np.float32(0)
    if len(decoders.axes):
        float_product(query, decoders.axes, reduced)
    else:
        for start in range(0, len(query), WIDE):
            store(reduced, start, load(query, start, WIDE))
    if decoders.inner_product:
        missed = -dot(query, decoders.origin)
    elif len(decoders.axes) and decoders.axes.shape[1] != decoders.width:
        missed = max(dot(query, query) - dot(reduced, reduced), missed)
    tables.constants[number, 3] = missed


@strict_subkernel
def fill_tables(decoders: Decoders, cell: int, tables: Tables, query: int) -> None:
    if cell < len(decoders.centres):
        base = tables.constants[query, 3] + _weigh(decoders, cell, tables, query)
    else:  # of the zero vectors
        base = np.float32(decoders.right_angle)
        for start in range(0, tables.weights.shape[1], WIDE):
            store(tables.weights[query], start, zeros(np.float32, WIDE))
    _round_tables(tables, query, base, len(decoders.exact) > 0)


@inlined
def _weigh(decoders: Decoders, cell: int, tables: Tables, query: int) -> float:
    """Fill the query's weights, and return the part of the scores that the cell's rows share."""
    reduced, residual = tables.reduced[query], tables.reduced[-1]
    integers, weights = tables.integers, tables.weights[query]
    centre = decoders.centres[cell]
    for start in range(0, len(reduced), WIDE):
        along = load(reduced, start, WIDE)
        store(residual, start, along * 0.5 if decoders.inner_product else along - load(centre, start, WIDE))
    shared = -dot(reduced, centre) if decoders.inner_product else dot(residual, residual)
    if len(decoders.exact):
        bfloat16_product(residual, decoders.exact[cell], weights)
    else:
        step, excess = quantize(residual, True, integers)
        decoder = Quantized(decoders.rounded[cell], decoders.scales[cell], True)
        for panel in range(len(decoder.panels)):
            store(weights, panel * WIDE, panel_product(integers, excess, decoder, panel) * step)
    return shared


@inlined
def _round_tables(tables: Tables, query: int, base: float, is_bound: bool) -> None:
    """To bytes. If `is_bound`, lower the floor by all that this may cost."""
    weights, entries = tables.weights[query], tables.entries[query]
    count = len(entries) // _ENTRIES
    peaks = zeros(np.float32, _ENTRIES)
    for table in range(count):
        peaks = larger(peaks, _table(weights, table))
    peak = max(lane_max(peaks), np.float32(1e-30))
    top = np.float32(min(_TOP_LEVEL, 0x7FFF // count - 1))  # a row's levels add up in 16 bits
    gain, step = top / peak, peak / top
    for table in range(count):
        line, byte, high = table >> 3, table >> 1 & 3, table & 1
        levels = converted(_table(weights, table) * gain + (top + np.float32(0.5)), np.uint8)
        store(entries, (2 * line + high) * LINE + byte * _ENTRIES, levels)
    depth = peak * np.float32(count)
    slack = step * np.float32(count / 2) + _ROUNDING * (abs(base) + depth) if is_bound else np.float32(0)
    tables.constants[query, 0] = base
    tables.constants[query, 1] = base - depth - slack
    tables.constants[query, 2] = step


@inlined
def _table(weights: Vector, table: int) -> Array:
    entries = load(_FACTORS, 0, _ENTRIES) * weights[np.uint64(4 * table)]
    for bit in range(1, 4):
        entries += load(_FACTORS, bit * _ENTRIES, _ENTRIES) * weights[np.uint64(4 * table + bit)]
    return entries
