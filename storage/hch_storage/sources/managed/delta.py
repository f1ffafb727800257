"""Delta Lake tables. `deltalake` reads the log, and the files are read here, in the order of their writing.

Its own scan of a table with deletion vectors or mapped columns gives the rows in no promised order.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np

from hch_core.arrays import Vector
from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.formats.parquet_columns import opened
from hch_storage.sources.managed.spool import Scan, ScannedFile, mark_of

LOG = "_delta_log"
_STORED_NAME = b"delta.columnMapping.physicalName"
_BATCH_ROWS = 8192
_S3_SETTINGS = {
    "key": "AWS_ACCESS_KEY_ID",
    "aws_access_key_id": "AWS_ACCESS_KEY_ID",
    "secret": "AWS_SECRET_ACCESS_KEY",
    "aws_secret_access_key": "AWS_SECRET_ACCESS_KEY",
    "token": "AWS_SESSION_TOKEN",
    "aws_session_token": "AWS_SESSION_TOKEN",
    "region_name": "AWS_REGION",
    "profile": "AWS_PROFILE",
}
# deltalake tells what its own client met only in words.
_DENIAL = re.compile(r"status code\W+40[13]|lacked (the necessary privileges|valid authentication)")
_DECORATION = re.compile(r"\x1b\[\d+m|\u21b3")
_OUTAGE = re.compile(r"status code\W+(408|429|5\d\d)|error sending request|HTTP error|timed out")


def scan_delta(root: Location) -> Scan:
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{root}: is a Delta Lake table, which needs deltalake. "
            "Install the `delta` extra, or the package deltalake."
        ) from None
    import pyarrow as pa

    with _store_faults():
        table = deltalake.DeltaTable(*_address(root))
        actions = pa.table(table.get_add_actions())
        marked = pa.table(table.deletion_vectors().read_all())
    facts = [name for name in ("path", "modification_time", "partition") if name in actions.column_names]
    files = [action | {"path": unquote(action["path"])} for action in actions.select(facts).to_pylist()]
    files.sort(key=lambda file: (file["modification_time"], file["path"]))
    names = (unquote(path).rpartition("/")[2] for path in marked["filepath"].to_pylist())
    reader = _Reader(
        root, pa.schema(table.schema().to_arrow()), dict(zip(names, marked["selection_vector"], strict=True))
    )
    columns = [(each.name, _as_stored(each).name, str(each.type)) for each in reader.schema]
    scanned = {
        file["path"]: ScannedFile(
            partial(reader.batches, file), mark_of(file, columns, reader.deleted(file["path"]).tobytes())
        )
        for file in files
    }
    return Scan(str(root), scanned, tuple(table.metadata().partition_columns))


@dataclass(frozen=True)
class _Reader:
    root: Location
    schema: Any
    kept: dict[str, Any]  # by a file's name, for each of its first rows whether it is live

    def deleted(self, path: str) -> Vector:
        marks = self.kept.get(path.rpartition("/")[2])
        return np.flatnonzero(~marks.values.to_numpy(False)) if marks else np.empty(0, np.int64)

    def batches(self, file: dict[str, Any]) -> Iterator[Any]:
        import pyarrow as pa

        path, first = file["path"], 0
        deleted = self.deleted(path)
        with opened(Location(path) if "://" in path else self.root / path, len(self.schema)) as parquet:
            for batch in parquet.iter_batches(_BATCH_ROWS, use_threads=False):
                columns = [_column(batch, column, file.get("partition") or {}) for column in self.schema]
                rows = pa.record_batch(columns, self.schema.names)
                yield rows.filter(~np.isin(np.arange(first, first + len(rows)), deleted))
                first += len(rows)


def _column(batch: Any, column: Any, partition: dict[str, Any]) -> Any:
    """A file that is older than a column has nulls in it."""
    import pyarrow as pa

    stored = _as_stored(column)
    for name in {stored.name, column.name} & partition.keys():
        return pa.repeat(pa.scalar(partition[name], column.type), len(batch))
    number = (column.metadata or {}).get(b"delta.columnMapping.id")
    by_number = (
        each.name
        for each in batch.schema
        if number and (each.metadata or {}).get(b"PARQUET:field_id") == number
    )
    name = stored.name if stored.name in batch.schema.names else next(by_number, None)
    return batch[name].cast(stored.type).view(column.type) if name else pa.nulls(len(batch), column.type)


def _as_stored(column: Any) -> Any:
    """With the names that it and its members have in the files."""
    import pyarrow as pa

    arrow_type = column.type
    if pa.types.is_struct(arrow_type):
        arrow_type = pa.struct(map(_as_stored, arrow_type))
    elif pa.types.is_list(arrow_type):
        arrow_type = pa.list_(_as_stored(arrow_type.value_field))
    return pa.field((column.metadata or {}).get(_STORED_NAME, column.name), arrow_type)


@contextmanager
def _store_faults() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        words = " ".join(_DECORATION.sub("", str(error)).split())
        if _DENIAL.search(words):
            raise PermissionError(words) from None
        if _OUTAGE.search(words):
            raise ConnectionError(words) from None
        raise


def _address(root: Location) -> tuple[str, None, dict[str, str]]:
    """The URL, the version and the storage options. deltalake has its own client, and gets those of s3fs."""
    if root.local:
        return root.local.resolve().as_uri(), None, {}
    if not root.url.startswith(("s3://", "s3a://")):
        return str(root), None, {}
    filesystem = root.filesystem()[0]
    given = filesystem.storage_options | (filesystem.storage_options.get("client_kwargs") or {})
    options = {theirs: given[ours] for ours, theirs in _S3_SETTINGS.items() if given.get(ours)}
    if given.get("anon"):
        options["AWS_SKIP_SIGNATURE"] = "true"
    if attempts := os.environ.get("AWS_MAX_ATTEMPTS"):
        options["max_retries"] = str(int(attempts) - 1)
    if not (endpoint := filesystem.s3.meta.endpoint_url).endswith(".amazonaws.com"):
        options |= {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ALLOW_HTTP": str(endpoint.startswith("http://")).lower(),
        }
    return str(root), None, options
