"""Hive's partitions: folders named `column=value`."""

import re
from urllib.parse import unquote

from hch_storage.tables.table import InMemory, Readable

PARTITION = re.compile(r"([^=/]+)=([^/]*)")
SPLIT_KEYS = {"split", "set", "subset", "partition"}


def partitions_of(name: str) -> dict[str, str]:
    """The columns that the folders in a path such as `label=cat/part-0.parquet` stand for."""
    found = map(PARTITION.fullmatch, name.split("/")[:-1])
    return {unquote(match[1]): unquote(match[2]) for match in found if match}


def partitions_above(file: Readable) -> dict[str, str]:
    """Those of a file's whole path, also above the folder that was named."""
    return {} if isinstance(file, InMemory) else partitions_of(str(file.absolute()).partition("?")[0])
