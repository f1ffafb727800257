"""LangChain's documents and filters, as the tables and conditions of a run."""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow

from hch_core.arrays import TEXT, Matrix
from hch_core.errors import InputError
from hch_storage.sources.frames import from_columns

IDS, _VECTORS = "hch_id", "hch_vector"  # columns that no metadata is likely to be named

StoredTypes = Mapping[str, np.dtype | None]  # of a run's metadata


def document_columns(
    texts: Sequence[str], metadatas: Any, ids: Any, text_column: str, stored: StoredTypes
) -> pyarrow.Table:
    """With the ids, and with every column that the run has."""
    metadatas, ids = metadatas or [{}] * len(texts), ids or [None] * len(texts)
    if not len(texts) == len(metadatas) == len(ids):
        raise InputError(f"There are {len(texts):,} texts. Give as many metadatas and ids, or none.")
    keys = dict.fromkeys(key for each in metadatas for key in each)
    if text_column in keys:
        raise InputError(
            f"The metadata has a key {text_column!r}, which holds the texts. Choose another text_column."
        )
    columns = {key: [each.get(key) for each in metadatas] for key in (*stored, *keys)}
    for key, values in columns.items():
        _check_column(key, values, stored.get(key))
    own_ids = [uuid.uuid4().hex if each in (None, "") else str(each) for each in ids]
    table, flaws = from_columns(columns | {text_column: texts, IDS: own_ids})
    for key, flaw in flaws.items():
        raise InputError(f"The metadata {key!r} {flaw}. Give it values of one plain type, such as text.")
    return table


def with_vectors(documents: pyarrow.Table, vectors: Matrix) -> tuple[pyarrow.Table, dict[str, Any]]:
    """And the options that tell its columns apart."""
    metadata = [name for name in documents.column_names if name != IDS]
    options = {"key": _VECTORS, "id_column": IDS, "label_column": "none", "metadata": metadata}
    return documents.append_column(_VECTORS, pyarrow.array(list(vectors))), options


def _check_column(key: Any, values: list[Any], stored: np.dtype | None) -> None:
    """`add` would read a text as the number or date that it spells."""
    if not isinstance(key, str):
        raise InputError(f"The metadata has the key {key!r}. Make every key a text.")
    for value in values:
        if isinstance(value, Mapping):
            raise InputError(f"The metadata {key!r} holds a dict. Give each of its values a key of its own.")
        if isinstance(value, str) and stored is not None and stored != TEXT:
            raise InputError(
                f"The metadata {key!r} holds the text {value!r}, but the store has {stored} there."
                " Give a value of that type, or None."
            )


def condition(wanted: Any, params: Any = None) -> dict[str, Any]:
    """The keywords `where` and `params`, for a filter that is a dict, a condition or None."""
    if not isinstance(wanted, Mapping):
        return {"where": wanted, "params": params}
    tests, values = [], {}
    for number, (key, value) in enumerate(wanted.items()):
        if isinstance(value, Mapping) or str(key).startswith("$"):
            raise InputError(
                f'The filter has an operator at {key!r}. Give it as a condition, such as "page > 5 or draft".'
            )
        if value is None:
            tests.append(f"`{key}` is null")
        elif isinstance(value, list | tuple | set):
            tests.append(f"`{key}` in :value_{number}")
            values[f"value_{number}"] = list(value)
        else:
            tests.append(f"`{key}` = :value_{number}")
            values[f"value_{number}"] = value
    return {"where": " and ".join(tests) or None, "params": values}
