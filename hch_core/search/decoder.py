"""A least-squares map from bits back to vectors, and distances through it."""

from collections.abc import Callable

import numpy as np

from hch_core.arrays import Codes, Matrix
from hch_core.model.base import Model
from hch_core.model.hamming import HammingModel
from hch_core.numerics.compiled import kernel
from hch_core.search.keys import as_keys, rows_of

_RIDGE = 1e-4


def signs_and_one(codes: Codes, bits: int) -> Matrix:
    """B: a column of +1 and -1 per bit, and a last column of ones."""
    design = np.ones((len(codes), bits + 1), np.float32)
    design[:, :bits] = np.unpackbits(codes, axis=1, count=bits, bitorder="little") * np.float32(2) - 1
    return design


def decoder_sums(codes: Codes, rows: Matrix, bits: int) -> tuple[Matrix, Matrix]:
    """B'B and B'X."""
    design = signs_and_one(codes, bits)
    return (design.T @ design).astype(np.float64), (design.T @ rows).astype(np.float64)


def solve_decoder(gram: Matrix, cross: Matrix) -> Matrix:
    """The (bits + 1, d) map that takes B nearest to X."""
    return np.linalg.solve(gram + _RIDGE * gram[-1, -1] * np.eye(len(gram)), cross).astype(np.float32)


def decoder_scorer(model: Model, codes: Callable[[], Codes]) -> Callable[[Matrix, Matrix], Matrix] | None:
    """Rescores shortlists by what its codes decode to. None if the model's index ranks so already."""
    if not isinstance(model, HammingModel) or (decoder := model.decoder) is None:
        return None

    def rescored(queries: Matrix, keys: Matrix) -> Matrix:
        rows = rows_of(keys)
        return as_keys(decoded_distances(decoder, model.normalizer(queries), codes(), rows), rows)

    return rescored


def decoded_distances(decoder: Matrix, queries: Matrix, codes: Codes, shortlists: Matrix) -> Matrix:
    """Squared distances from each query to the decoded `codes[shortlist]`, without decoding them.

    |q - bD|^2 = |q|^2 - 2 b.(Dq) + b'DD'b. The middle term is looked up byte by byte.
    """
    bits = len(decoder) - 1
    listed, places = _distinct(shortlists, len(codes))
    gram, norms = decoder @ decoder.T, np.empty(len(listed), np.float32)
    for start in range(0, len(listed), 4096):
        design = signs_and_one(codes[listed[start : start + 4096]], bits)
        norms[start : start + 4096] = np.einsum("ij,ij->i", design @ gram, design)
    products = queries @ decoder.T
    per_bit = np.zeros((len(queries), 8 * codes.shape[1]), np.float32)
    per_bit[:, :bits] = products[:, :bits]
    constant = np.einsum("ij,ij->i", queries, queries) - 2 * products[:, bits] + 2 * per_bit.sum(axis=1)
    return np.maximum(constant[:, None] - 4 * _sum_of_set_bits(per_bit, codes, shortlists) + norms[places], 0)


def _distinct(shortlists: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """The rows that the shortlists name, and each entry's place among them."""
    if shortlists.size < count // 8:
        return shortlists.ravel(), np.arange(shortlists.size).reshape(shortlists.shape)
    named = np.zeros(count, bool)
    named[shortlists] = True
    return np.flatnonzero(named), (np.cumsum(named) - 1)[shortlists]


@kernel
def _sum_of_set_bits(per_bit: Matrix, codes: Codes, shortlists: Matrix) -> Matrix:
    sums, tables = np.empty(shortlists.shape, np.float32), np.zeros((codes.shape[1], 256), np.float32)
    for q in range(len(shortlists)):
        for byte in range(len(tables)):
            for bit in range(8):
                for low in range(1 << bit):
                    tables[byte, (1 << bit) + low] = tables[byte, low] + per_bit[q, 8 * byte + bit]
        for place in range(shortlists.shape[1]):
            row, total = shortlists[q, place], np.float32(0)
            for byte in range(len(tables)):
                total += tables[byte, codes[row, byte]]
            sums[q, place] = total
    return sums
