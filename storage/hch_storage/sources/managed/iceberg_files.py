"""Opening an Iceberg table with the file system that other sources get. Importing this needs pyiceberg."""

import gzip
from typing import Any

from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import load_file_io
from pyiceberg.io.fsspec import FsspecFileIO
from pyiceberg.table import StaticTable
from pyiceberg.table.metadata import TableMetadataUtil

from hch_storage.objects.location import Location


class _Files(FsspecFileIO):
    """pyiceberg would make file systems of its own, which lack the user's settings or clash with them."""

    def __init__(self, metadata: Location) -> None:
        super().__init__({})
        self._metadata = metadata

    def get_fs(self, scheme: str, hostname: str | None = None) -> Any:
        filesystem = self._metadata.filesystem()[0]
        return filesystem if scheme in filesystem.protocol else super().get_fs(scheme, hostname)


def open_table(metadata: Location) -> StaticTable:
    """pyiceberg's own way knows only one of the two endings of a gzipped file."""
    data, place = metadata.read(), str(metadata.absolute())
    facts = TableMetadataUtil.parse_raw((gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode())
    files = load_file_io({}, place) if metadata.local else _Files(metadata)
    return StaticTable(("table", place), facts, place, files, NoopCatalog("none"))
