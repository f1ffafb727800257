"""Checks on vectors, codes and counts, made once, at the door."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.errors import InputError
from hch_core.settings import MAX_BITS, MIN_ROWS

_NONE = np.empty(0, np.int64)


def invalid_rows(rows: Matrix) -> Vector:
    """The numbers of the rows that hold NaN or infinity."""
    if rows.dtype.kind != "f" or False not in np.isfinite(rows).tobytes():
        return _NONE
    return np.flatnonzero(~np.isfinite(rows).all(axis=1))


def invalid_rows_error(name: str, number: int, row: Vector, count: int, remedy: str = "") -> InputError:
    held = "NaN" if np.isnan(row).any() else "infinity"
    others = f" ({count:,} such rows)" if count > 1 else ""
    return InputError(
        f"{name}: row {number:,} holds {held}{others}. Remove {'them' if others else 'it'}{remedy}."
    )


def check_width(name: str, columns: int, expected: int) -> None:
    if columns != expected:
        raise InputError(
            f"{name}: rows have {columns:,} columns, but the training rows have {expected:,}. "
            "Give vectors of the same kind, one in each row."
        )


def check_row_count(name: str, count: int) -> None:
    if count < MIN_ROWS:
        raise InputError(f"{name}: too few rows to train on ({count}). Give at least {MIN_ROWS}.")


def by_name(name: str, vectors: Any, names: Sequence[str]) -> Any:
    """Of a DataFrame, or of one of its rows, the columns of those `names` in their order.

    One that has none of the names, and anything else, is left to be taken by position.
    """
    if not len(names) or isinstance(vectors, np.ndarray | list | tuple):
        return vectors
    labels = getattr(vectors, "column_names", getattr(vectors, "columns", getattr(vectors, "index", ())))
    own = {str(label): label for label in (() if callable(labels) else labels)}
    if (missing := [each for each in names if each not in own]) and len(missing) < len(names):
        raise InputError(
            f"{name}: lacks the column {missing[0]!r}, which the training rows have. "
            "Give it, or an array without names."
        )
    if missing:
        return vectors
    wanted = [own[each] for each in names]
    chosen = (
        vectors.select(wanted) if hasattr(vectors, "column_names") else vectors[wanted]
    )  # Arrow, or pandas
    return chosen.infer_objects() if hasattr(chosen, "infer_objects") else chosen


def widened(values: Any) -> Any:
    """An array or tensor of bfloat16 or 8-bit floats as float32; anything else as it is."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype):
        is_narrow = dtype.type.__module__ == "ml_dtypes" and np.can_cast(dtype, np.float32)
        return values.astype(np.float32) if is_narrow else values
    return values.detach().float() if str(dtype).startswith(("torch.bfloat16", "torch.float8")) else values


def as_numbers(vectors: Any) -> Any:
    """As an array that NumPy computes with, where `vectors` are of a narrow type, or a column of lists."""
    if isinstance(vectors, list | tuple):
        return widened(np.asarray(vectors))
    vectors = widened(vectors)
    is_column = len(getattr(vectors, "shape", (0,))) == 1 and hasattr(vectors, "__array__")
    if is_column and (cells := np.asarray(vectors)).dtype == object and cells.size and np.ndim(cells[0]):
        return widened(np.array(cells.tolist()))
    return vectors


def as_rows(name: str, vectors: Any, columns: int, names: Sequence[str] = ()) -> Matrix:
    """`vectors` as a matrix of that many columns; one vector of shape (d,) is one row."""
    is_ready = type(vectors) is np.ndarray and vectors.ndim == 2 and vectors.dtype.isbuiltin == 1
    vectors = vectors if is_ready else by_name(name, repeatable(vectors), names)
    try:
        rows = vectors if is_ready else np.atleast_2d(as_numbers(vectors))
    except ValueError:
        raise InputError(f"{name}: rows of unequal length. Give each {columns:,} numbers.") from None
    if rows.ndim != 2 or rows.dtype.kind not in "biuf":
        raise InputError(
            f"{name}: an array of {rows.dtype}, shape {rows.shape}. Give numbers, one row a vector, "
            "or a table's column of vectors alone."
        )
    check_width(name, rows.shape[1], columns)
    return rows


def check_finite(name: str, rows: Matrix) -> None:
    if len(invalid := invalid_rows(rows)):
        raise invalid_rows_error(name, invalid[0], rows[invalid[0]], len(invalid))


def repeatable(given: Any) -> Any:
    """A generator as a list, since it may be needed twice; anything else as it is."""
    return list(given) if isinstance(given, Iterator) and not hasattr(given, "__arrow_c_stream__") else given


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, (int, Integral)) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least}.")
    return int(value)


def as_codes(name: str, codes: Any, bits: int | None = None) -> Codes:
    """Packed codes, one in each row; of that many `bits`, if they are known."""
    codes = np.asarray(codes)
    if codes.dtype != np.uint8 or codes.ndim != 2 or not 1 <= codes.shape[1] <= MAX_BITS // 8:
        raise InputError(
            f"{name}: an array of {codes.dtype}, shape {codes.shape}. Give packed codes, as a model encodes "
            f"them: uint8, one row each, of 1 to {MAX_BITS // 8} bytes."
        )
    if bits and codes.shape[1] != -(-bits // 8):
        raise InputError(
            f"{name}: codes of {codes.shape[1]} bytes, but the model's have {-(-bits // 8)}. "
            "Give codes that it encoded."
        )
    return codes
