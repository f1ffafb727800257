"""Which of a source's rows become queries."""

import numpy as np

from hch_core.arrays import Vector, group_indices, rows_before_removal, spans
from hch_core.errors import InputError
from hch_core.settings import MIN_ROWS
from hch_pipeline.inputs.opening import Inputs
from hch_storage.tables.columns import numbered_pieces
from hch_storage.tables.table import Column

_ROWS_AT_ONCE = 1 << 18


def check_holdout(inputs: Inputs, skipped: int = 0) -> None:
    table = inputs.source.rows
    if inputs.holdout and inputs.holdout > (most := table.vectors.shape[0] - skipped - MIN_ROWS):
        raise InputError(
            f"{table.name}: --holdout {inputs.holdout:,} leaves too few rows to train on. "
            f"Hold out at most {max(most, 0):,}."
        )


def held_out_rows(inputs: Inputs, skipped: Vector, seed: int) -> Vector:
    """Sorted source row numbers: `--holdout` at random, or the layout's number from each class."""
    check_holdout(inputs, len(skipped))
    table, per_class, rng = inputs.source.rows, inputs.source.holdout_per_class, np.random.default_rng(seed)
    if per_class and table.labels and len(table.labels.shape) == 1:
        return _from_each_class(table.labels, per_class, skipped, rng)
    places = np.sort(rng.choice(table.vectors.shape[0] - len(skipped), inputs.holdout, replace=False))
    return rows_before_removal(places, skipped)


def _from_each_class(labels: Column, count: int, skipped: Vector, rng: np.random.Generator) -> Vector:
    """At most half of a class. Each row draws a lot, and only the lowest lots so far are remembered."""
    rows, lots, classes = np.empty(0, np.int64), np.empty(0), np.empty(0, labels.dtype)
    for first, piece in numbered_pieces(labels, slice(0, labels.shape[0])):
        for span in spans(len(piece), _ROWS_AT_ONCE):
            numbers = first + np.arange(span.start, span.stop)
            valid = ~np.isin(numbers, skipped)
            rows, classes = np.append(rows, numbers[valid]), np.append(classes, piece[span][valid])
            lots = np.append(lots, rng.random(len(numbers))[valid])
            by_class = group_indices(np.unique(classes, return_inverse=True)[1])
            lowest = [places[np.argsort(lots[places])[: 2 * count]] for places in by_class]
            kept = np.concatenate([np.empty(0, np.int64), *lowest])
            rows, lots, classes = rows[kept], lots[kept], classes[kept]
    by_class = group_indices(np.unique(classes, return_inverse=True)[1])
    return np.sort(np.concatenate([rows[places[: len(places) // 2]] for places in by_class]))
