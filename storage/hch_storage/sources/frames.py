"""The tables of pandas, Polars, Hugging Face and LlamaIndex, and any Arrow export, as Arrow's own."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, time
from numbers import Real
from typing import Any

import numpy as np

from hch_core.checks import widened
from hch_core.errors import InputError
from hch_storage.sources.entries import exact_entries
from hch_storage.sources.inference.names import names_ids
from hch_storage.sources.refusals import listed, shown

Flaws = dict[str, str]  # for each column that must not be used, what is wrong with it

LLAMAINDEX_METADATA = "metadata_dict"
_PROBED_ROWS = 16
_KINDS: dict[str, Any] = {"booleans": bool | np.bool_, "numbers": Real, "times": datetime, "dates": date}
_MAY_BE_NULL = float, np.floating, datetime  # as NaN and pandas' NaT are


def as_arrow(name: str, value: Any) -> tuple[Any, Flaws] | None:
    """An Arrow table or chunked array; None for a value that is left to NumPy.

    A column that Arrow cannot hold gets a stand-in of the same look, and is listed among the flaws.
    """
    if isinstance(value, np.ndarray | list | tuple | range):
        return None
    import pyarrow as pa

    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if "pandas" in libraries:
        return _from_pandas(value) if hasattr(value, "columns") else None
    if "polars" in libraries:
        return _from_polars(value.collect() if hasattr(value, "collect") else value)
    if "datasets" in libraries and hasattr(value, "with_format"):
        return _from_datasets(name, value), {}
    if isinstance(value, pa.Table):
        return value, {}
    if hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__"):
        return _from_capsule(value), {}
    if (embeddings := _of_store(value, "embedding_dict")) is not None:
        return _from_llamaindex(embeddings, _of_store(value, LLAMAINDEX_METADATA) or {})
    return (pa.table(value), {}) if hasattr(value, "columns") else None


def from_columns(columns: Mapping[str, Any]) -> tuple[Any, Flaws]:
    """As `as_arrow`, for sequences of Python's values."""
    return _assembled([(str(name), values) for name, values in columns.items()])


def storable(table: Any) -> tuple[Any, Flaws]:
    """`table` in the types that Parquet has."""
    flaws = {}
    for position, column in enumerate(table.schema):
        if _is_storable(table.column(position)):
            continue
        values, flaw = _plainer(table.column(position))
        table = table.set_column(position, column.name, values)
        if flaw:
            flaws[column.name] = flaw
    return table, flaws


def _from_capsule(value: Any) -> Any:
    """A stream can be read only once, and may carry a table or a single column."""
    import pyarrow as pa

    is_stream = hasattr(value, "__arrow_c_stream__")
    chunks = pa.chunked_array(value if is_stream else [pa.array(value)])
    if not pa.types.is_struct(chunks.type):
        return chunks
    return pa.Table.from_arrays(chunks.flatten(), [member.name for member in chunks.type])


def _from_pandas(frame: Any) -> tuple[Any, Flaws]:
    import pyarrow as pa

    columns = [(str(label), column) for label, column in frame.items()]
    if all(len(_confusable_kinds(column)) < 2 for _, column in columns):
        with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
            return pa.table(frame), {}
    index_names = []
    for level, label in enumerate(frame.index.names):
        is_free = label is not None and label not in frame.columns
        index_names.append(str(label) if is_free else f"__index_level_{level}__")
        columns.append((index_names[-1], frame.index.get_level_values(level)))
    table, flaws = _assembled(columns)
    return table.replace_schema_metadata({"pandas": json.dumps({"index_columns": index_names})}), flaws


def _from_polars(data: Any) -> tuple[Any, Flaws] | None:
    if hasattr(data, "get_columns"):
        return _assembled([(column.name, _polars_column(column)) for column in data.get_columns()])
    if not hasattr(data, "to_list") or isinstance(_polars_column(data), list):
        return None
    return _from_capsule(data), {}


def _polars_column(column: Any) -> Any:
    """Polars exports Python objects as their addresses, and 128-bit integers in a type of its own."""
    import pyarrow as pa

    if column.dtype.is_object() or "Int128" in str(column.dtype):
        return column.to_list()
    return pa.chunked_array(column)


def _from_datasets(name: str, dataset: Any) -> Any:
    """Through its own iterator, since its `data` still has the rows that a filter or shuffle left behind."""
    import pyarrow as pa

    if isinstance(dataset, Mapping):
        raise InputError(f"{name}: holds the splits {listed(map(str, dataset))}. Give one of them.")
    batches = list(dataset.with_format("arrow").iter(batch_size=1 << 16))
    return pa.concat_tables(batches, promote_options="permissive") if batches else pa.table({})


def _of_store(value: Any, part: str) -> Mapping[str, Any] | None:
    """Of LlamaIndex's SimpleVectorStore, its `data`, or its `to_dict()`."""
    found = value.get(part) if isinstance(value, dict) else getattr(getattr(value, "data", value), part, None)
    return found if isinstance(found, Mapping) else None


def _from_llamaindex(embeddings: Mapping[str, Any], metadata: Mapping[str, Any]) -> tuple[Any, Flaws]:
    """Its metadata becomes a struct, of the keys whose values are single and of one type."""
    import pyarrow as pa

    table, flaws = _assembled([("id", list(embeddings)), ("embedding", list(embeddings.values()))])
    records, members = [metadata.get(key) or {} for key in embeddings], {}
    for key in dict.fromkeys(key for record in records for key in record if not key.startswith("_")):
        values, flaw = _converted(key, [record.get(key) for record in records])
        if not (flaw or pa.types.is_nested(values.type)):
            members[key] = values
    if members:
        table = table.append_column(
            LLAMAINDEX_METADATA, pa.StructArray.from_arrays(members.values(), list(members))
        )
    return table, flaws


def _assembled(columns: Sequence[tuple[str, Any]]) -> tuple[Any, Flaws]:
    import pyarrow as pa

    arrays, flaws = [], {}
    for name, values in columns:
        array, flaw = (values, "") if isinstance(values, pa.ChunkedArray) else _converted(name, values)
        arrays.append(array)
        if flaw:
            flaws[name] = flaw
    return pa.Table.from_arrays(arrays, [name for name, _ in columns]), flaws


def _converted(name: str, values: Any) -> tuple[Any, str]:
    """A column as an Arrow array, and its flaw if it has one."""
    import pyarrow as pa

    if (kinds := _confusable_kinds(values)) == ["dates", "times"]:
        values = [datetime.combine(cell, time()) if type(cell) is date else cell for cell in values]
    elif len(kinds) > 1:
        return _stand_in(name, list(values)), f"holds {' and '.join(kinds)}, which no one type holds"
    refusals = (pa.ArrowException, ValueError, TypeError, OverflowError)
    with suppress(*refusals):
        return pa.array(values, from_pandas=True), ""
    cells = [widened(cell) for cell in values]
    try:
        entries = exact_entries(cells)
        return pa.array(cells if entries is None else entries.tolist(), from_pandas=True), ""
    except refusals as error:
        return _stand_in(name, cells), f"holds values that Arrow cannot hold ({shown(str(error), 200)})"


def _confusable_kinds(values: Any) -> list[str]:
    """Among Python's objects. Arrow would give them all one type: 2024 after a date becomes a day in 1975."""
    if not isinstance(values, list | tuple) and getattr(values, "dtype", None) != np.dtype(object):
        return []
    types = {type(cell) for cell in values if not isinstance(cell, _MAY_BE_NULL) or cell == cell}
    found = (next((name for name, kind in _KINDS.items() if issubclass(each, kind)), "") for each in types)
    return sorted(set(found) - {""})


def _stand_in(name: str, cells: list[Any]) -> Any:
    """It is taken for the ids or the vectors where the column would be, so that is never passed over."""
    import pyarrow as pa

    if names_ids(name):
        return pa.array([ascii(cell) for cell in cells])
    if sum(isinstance(cell, Real) for cell in cells) > len(cells) / 2:
        return pa.array(np.full(len(cells), 0.5))
    vector = next(filter(_is_vector, cells), None)
    if vector is None:
        return pa.nulls(len(cells))
    return pa.array([[0.5] * len(vector), *[None] * (len(cells) - 1)])


def _is_vector(cell: Any) -> bool:
    is_sequence = isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim == 1)
    return is_sequence and len(cell) > 1 and all(isinstance(item, Real) for item in cell)


def _is_storable(column: Any) -> bool:
    import pyarrow as pa
    import pyarrow.parquet

    is_plain_list = isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    items = column.type.value_type if is_plain_list and not column.null_count else column.type
    plain_kinds = pa.types.is_floating, pa.types.is_integer, pa.types.is_string, pa.types.is_large_string
    if any(is_kind(items) for is_kind in plain_kinds):
        return True
    if isinstance(column.type, pa.ListViewType | pa.LargeListViewType | pa.RunEndEncodedType):
        return False
    try:
        file = pa.BufferOutputStream()
        pyarrow.parquet.write_table(pa.table({"probe": column[:_PROBED_ROWS]}), file)
        pyarrow.parquet.ParquetFile(file.getvalue()).read(use_threads=False)
    except (pa.ArrowException, OSError):
        return False
    return True


def _plainer(column: Any) -> tuple[Any, str]:
    """A column of views, runs or categories as its plain values; else a stand-in, and the flaw."""
    import pyarrow as pa

    without_views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    arrow_type = getattr(column.type, "value_type", column.type)
    arrow_type = without_views.get(str(arrow_type), arrow_type)
    is_encoded = isinstance(column.type, pa.DictionaryType | pa.RunEndEncodedType)
    if hasattr(column.type, "value_type") and not is_encoded:
        arrow_type = pa.large_list(arrow_type)
    with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
        if _is_storable(values := pa.array(column.to_pylist(), arrow_type)):
            return values, ""
    return pa.nulls(len(column)), f"holds {shown(str(column.type))}, which cannot be read"
