"""Rows that hold NaN or infinity: refusing them, or telling that they were skipped."""

import numpy as np

from hch_core.arrays import Vector
from hch_core.checks import invalid_rows, invalid_rows_error
from hch_core.errors import InputError
from hch_pipeline.progress import log
from hch_storage.tables.columns import numbered_pieces
from hch_storage.tables.table import Column, Table


def report_skipped(table: Table, skipped: Vector) -> None:
    if len(skipped) == table.vectors.shape[0]:
        raise InputError(f"{table.name}: every row holds NaN or infinity. Check for an empty column.")
    if len(skipped):
        shown = ", ".join(map(str, skipped[:10])) + (", ..." if len(skipped) > 10 else "")
        log.warning(f"{table.name}: skipped {len(skipped):,} row(s) with NaN or infinity: {shown}")


def invalid_in(column: Column, span: slice) -> Vector:
    return np.concatenate([first + invalid_rows(piece) for first, piece in numbered_pieces(column, span)])


def refuse_invalid(name: str, vectors: Column, first: int) -> InputError:
    """The error for a column whose rows are sound before `first`; it reads on, to count the others."""
    invalid = invalid_in(vectors, slice(first, vectors.shape[0]))
    row = next(iter(vectors.pieces(int(invalid[0]), int(invalid[0]) + 1)))
    return invalid_rows_error(name, invalid[0], row, len(invalid), ", or pass --skip-invalid")
