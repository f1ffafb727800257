"""A column of a Parquet file as metadata, with its nulls."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_storage.sources.formats.arrow_lists import is_list, item_type, number_type, to_numpy
from hch_storage.sources.formats.parquet_columns import ParquetColumn
from hch_storage.sources.inference.metadata import unfit_error
from hch_storage.tables.lists import EMPTY_LISTS, FLOAT_LISTS, INTEGER_LISTS, TEXT_LISTS, list_text
from hch_storage.tables.metadata import DATE, TIME, ZONED
from hch_storage.tables.table import Cells, Nullable

_FLOAT_DIGITS = 15


@dataclass(frozen=True)
class _Values(ParquetColumn):
    def _values(self, row: int, batch: Any) -> Array:
        import pyarrow as pa

        values = self._member(batch)
        if is_list(values.type):
            return np.array(_list_texts(values), TEXT)
        if self.dtype == TEXT:
            return np.array([_spelled(value) for value in values.to_pylist()], TEXT)
        filled = np.zeros(len(values), self.dtype)
        present = values.drop_null()
        if isinstance(present, pa.DictionaryArray):
            present = present.dictionary_decode()
        is_date = self.dtype.kind == "M"
        filled[to_numpy(values.is_valid())] = present.to_numpy(False) if is_date else to_numpy(present)
        return filled


def _list_texts(values: Any) -> list[str]:
    """A narrow float stands for its shortest spelling."""
    lists = values.to_pylist()
    if (dtype := number_type(values.type)).kind == "f" and dtype.itemsize < 8:
        lists = [items and [item and float(str(dtype.type(item))) for item in items] for items in lists]
    return ["" if items is None else list_text(items) for items in lists]


def _list_trait(arrow_type: Any) -> str:
    """Empty unless it is a list of texts or numbers."""
    from pyarrow import types

    if not is_list(arrow_type) or is_list(getattr(arrow_type, "value_type", arrow_type)):
        return ""
    inner = item_type(arrow_type)
    traits = {types.is_null: EMPTY_LISTS, types.is_integer: INTEGER_LISTS, types.is_floating: FLOAT_LISTS}
    traits |= dict.fromkeys((types.is_string, types.is_large_string, types.is_string_view), TEXT_LISTS)
    return next((trait for is_kind, trait in traits.items() if is_kind(inner)), "")


def _spelled(value: Any) -> str:
    if isinstance(value, Decimal):
        digits = format(value, "f")
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return "" if value is None else str(value)


@dataclass(frozen=True)
class _Known(ParquetColumn):
    def _values(self, row: int, batch: Any) -> Array:
        return ~to_numpy(self._member(batch).is_null(nan_is_null=True))


def nullable(name: str, column: ParquetColumn, arrow_type: Any) -> Nullable | None:
    from pyarrow import types

    if types.is_null(arrow_type):
        return None
    if (dtype := _numpy_type(arrow_type)) is None:
        raise unfit_error(name, str(arrow_type))
    return Nullable(
        _Values(**vars(replace(column, dtype=dtype))),
        _Known(**vars(replace(column, dtype=np.dtype(bool)))),
        Cells() if types.is_decimal(arrow_type) and dtype == TEXT else None,
        _list_trait(arrow_type) or (ZONED if getattr(item_type(arrow_type), "tz", None) else ""),
        is_ranked=types.is_dictionary(arrow_type) and arrow_type.ordered and dtype == TEXT,
    )


def _numpy_type(arrow_type: Any) -> np.dtype | None:
    from pyarrow import types

    if "uuid" in getattr(arrow_type, "extension_name", "") or _list_trait(arrow_type):
        return TEXT
    if types.is_dictionary(arrow_type):
        arrow_type = item_type(arrow_type)
    if types.is_integer(arrow_type) or types.is_floating(arrow_type) or types.is_boolean(arrow_type):
        return number_type(arrow_type)
    if types.is_decimal(arrow_type):  # whole or large ones are read by their digits
        may_be_float = arrow_type.scale > 0 and arrow_type.precision - arrow_type.scale <= _FLOAT_DIGITS
        return np.dtype(np.float64) if may_be_float else TEXT
    others = (
        (types.is_date, DATE),
        (types.is_timestamp, TIME),
        (types.is_string, TEXT),
        (types.is_large_string, TEXT),
        (types.is_string_view, TEXT),
    )
    return next((dtype for is_kind, dtype in others if is_kind(arrow_type)), None)
