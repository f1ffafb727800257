"""A stored array as a column of metadata."""

from functools import partial

import numpy as np

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_core.labels import NO_LABEL
from hch_storage.sources.columns import Converted
from hch_storage.sources.inference.forms import as_values
from hch_storage.sources.refusals import shown
from hch_storage.tables.metadata import DATE, TIME
from hch_storage.tables.table import Column, Nullable

_DAYS_AND_LONGER = {np.dtype(f"datetime64[{unit}]") for unit in "YMWD"}


def unfit_error(name: str, held: str) -> InputError:
    return InputError(
        f"{name}: holds {shown(held)}, and metadata is one number, text, boolean or date for each row,"
        " or a list of texts or of numbers."
        " Convert the column, name a member of it as in payload.lang, or leave it out of --metadata."
    )


def from_array(name: str, array: Column, rows: int) -> Nullable:
    """NaN and NaT are nulls."""
    if array.shape not in ((rows,), (rows, 1)) or array.dtype.kind not in "biufMSUT":
        raise unfit_error(name, f"{array.dtype} of shape {array.shape}, for {rows:,} rows")
    if array.dtype.kind in "SUT":
        values = as_values(name, array)
    else:
        dtype = array.dtype.newbyteorder("=")
        if dtype.kind == "M":
            dtype = DATE if dtype in _DAYS_AND_LONGER else TIME
        values = Converted(name, array, (rows,), dtype if dtype.itemsize <= 8 else np.dtype(np.float64))
    return Nullable(values, Converted(name, values, (rows,), np.dtype(bool), _are_known))


def _are_known(values: Array) -> Array:
    return ~np.isnan(values) if values.dtype.kind in "fM" else np.ones(len(values), bool)


def gaps_marked(name: str, labels: Column) -> Column:
    """Labels in which NaN has become -1."""
    if labels.dtype.kind != "f":
        return labels
    return Converted(name, labels, labels.shape, labels.dtype, partial(np.nan_to_num, nan=NO_LABEL))
