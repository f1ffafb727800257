"""Labels as training takes them: one or several to a row, and on all rows or only some."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Vector
from hch_core.errors import InputError

NO_LABEL = -1  # as in scikit-learn


def are_labelled(labels: Array) -> Vector:
    """Not where a label is -1 or empty text, or a row of a matrix has no class."""
    if labels.ndim > 1:
        return np.any(labels, axis=1)
    return (labels != "") & (labels != str(NO_LABEL)) if labels.dtype == TEXT else labels != NO_LABEL


def with_gaps_marked(given: Any) -> Any:
    """Labels from a program, with -1 or empty text in the place of None, NaN and pandas' NA."""
    labels = np.asarray(given, object if isinstance(given, list | tuple) else None)
    if labels.dtype.kind == "f" and labels.shape[1:] in ((), (1,)):
        return np.where(np.isnan(labels), NO_LABEL, labels)
    if labels.dtype != object or labels.ndim != 1:
        return given
    are_gaps = [
        each is None or (isinstance(each, Real) and each != each) or repr(each) == "<NA>" for each in labels
    ]
    is_text = any(isinstance(each, str) for each in labels)
    gap = "" if is_text else NO_LABEL
    return [
        gap if is_gap or (is_text and each == NO_LABEL) else each
        for each, is_gap in zip(labels, are_gaps, strict=True)
    ]


def checked_labels(name: str, given: Any, rows: int) -> Array:
    """(rows,) numbers or text, or a boolean matrix."""
    labels = np.asarray(with_gaps_marked(given.toarray() if hasattr(given, "toarray") else given))
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    is_matrix = labels.ndim == 2 and labels.dtype.kind in "biuf" and np.isin(labels, (-1, 0, 1)).all()
    if labels.shape[:1] != (rows,) or not (labels.ndim == 1 or is_matrix):
        raise InputError(
            f"{name}: has shape {labels.shape}, for {rows:,} rows. "
            "Give a label for each row, or a matrix of 0 and 1."
        )
    if is_matrix:
        labels = labels > 0
        return labels.argmax(axis=1) if (labels.sum(axis=1) == 1).all() else labels
    return labels if labels.dtype.kind in "biuf" else labels.astype(TEXT)


def check_classes(name: object, pieces: Iterable[Array] | None) -> None:
    """Refuse labels, given in pieces, that leave nothing to learn."""
    classes: set[Any] = set()
    for piece in pieces or ():
        labelled = piece[are_labelled(piece)]
        classes.update(
            (np.flatnonzero(labelled.any(axis=0)) if piece.ndim > 1 else np.unique(labelled)).tolist()
        )
        if len(classes) > 1:
            return
    found = "has labels of only one class" if classes else "has no labels"
    raise InputError(
        f"{name}: {found}, and use_labels (--use-labels) needs two classes or more; -1 stands for no label."
        " Give such labels, or leave that option out."
    )
