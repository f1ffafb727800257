"""One pass over a library's scan, kept as Parquet in a temporary file that has no name.

A scan need not give its rows in the same order twice, so vectors, ids and labels must come from the same one.
"""

import hashlib
import mmap
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple
from urllib.parse import quote

from hch_storage.sources.hive import SPLIT_KEYS
from hch_storage.sources.in_memory import InMemoryTable, TableFile
from hch_storage.sources.refusals import NoRowsError
from hch_storage.tables.columns import PIECE_BYTES


class ScannedFile(NamedTuple):
    batches: Callable[[], Iterable[Any]]  # Arrow's, of one schema for all files
    mark: str = ""  # the same only while it gives the same rows; empty if nothing tells


def mark_of(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Scan:
    """Nothing is read until it is spooled."""

    name: str
    files: Mapping[str, ScannedFile]  # by their paths, in the order of their rows
    partitions: tuple[str, ...] = ()

    @property
    def split_key(self) -> str | None:
        return next((key for key in self.partitions if key.lower() in SPLIT_KEYS), None)

    @property
    def marks(self) -> dict[str, str]:
        """None at all unless each file can be told from its earlier self, and gives only rows."""
        marks = {path: file.mark for path, file in self.files.items()}
        return marks if all(marks.values()) and not self.split_key else {}

    def only(self, paths: Collection[str]) -> "Scan":
        return replace(self, files={path: file for path, file in self.files.items() if path in paths})


def spooled(scan: Scan) -> dict[str, InMemoryTable]:
    """The rows under the name of a file; of one in each folder such as `split=test`, if they are so split."""
    writers: dict[str, _Writer] = {}
    counts = Counter[str]()
    with ExitStack() as stack:
        for path, folder, batch in _by_split(scan):
            counts[path] += len(batch)
            if folder not in writers:
                writers[folder] = _Writer(stack.enter_context(tempfile.TemporaryFile()), batch.schema)
                stack.callback(writers[folder].close)
            writers[folder].write(batch)
        if not writers:
            raise NoRowsError(
                f"{scan.name}: holds no live rows. Give a table that has some, by its own folder."
            )
        files = tuple(TableFile(path, mark, counts[path]) for path, mark in scan.marks.items())
        return {
            f"{folder}table.parquet": InMemoryTable(
                f"{scan.name}/{folder}".rstrip("/"),
                writer.finished(),
                partitions=scan.partitions,
                files=files,
            )
            for folder, writer in writers.items()
        }


def _by_split(scan: Scan) -> Iterator[tuple[str, str, Any]]:
    """Each batch, after its file and the folder of its split."""
    import pyarrow as pa

    key = scan.split_key
    for path, batch in (
        (path, each) for path, file in scan.files.items() for each in file.batches() if len(each)
    ):
        if key is None:
            yield path, "", batch
            continue
        splits = batch.column(key).cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)
        for split in dict.fromkeys(splits):
            rows = batch if (splits == split).all() else batch.filter(splits == split)
            yield path, f"{key}={quote(split, safe='')}/", rows


def _without_metadata(column: Any) -> Any:
    """deltalake gives a column's metadata in a random order, which would change the fingerprint."""
    import pyarrow as pa

    arrow_type = column.type
    if pa.types.is_struct(arrow_type):
        arrow_type = pa.struct([_without_metadata(member) for member in arrow_type])
    elif pa.types.is_list(arrow_type):
        arrow_type = pa.list_(_without_metadata(arrow_type.value_field))
    return pa.field(column.name, arrow_type)


class _Writer:
    """Gathers small batches into row groups of about one piece."""

    def __init__(self, file: IO[bytes], schema: Any) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        self._file = file
        self._schema = pa.schema(map(_without_metadata, schema))
        self._writer = parquet.ParquetWriter(file, self._schema, use_dictionary=False)
        self._waiting: list[Any] = []
        self._waiting_bytes = 0

    def write(self, batch: Any) -> None:
        self._waiting.append(batch.cast(self._schema))
        self._waiting_bytes += batch.nbytes
        if self._waiting_bytes >= PIECE_BYTES:
            self._flush()

    def close(self) -> None:
        self._writer.close()

    def finished(self) -> Any:
        """An Arrow buffer that maps the file, and keeps it for as long as it lives."""
        import pyarrow as pa

        self._flush()
        self.close()
        self._file.flush()
        return pa.py_buffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))

    def _flush(self) -> None:
        import pyarrow as pa

        if self._waiting:
            self._writer.write_table(pa.Table.from_batches(self._waiting))
        self._waiting = []
        self._waiting_bytes = 0
