"""Hive's partitions: folders named `column=value`."""

import re
from urllib.parse import unquote

PARTITION = re.compile(r"([^=/]+)=([^/]*)")
SPLIT_KEYS = {"split", "set", "subset", "partition"}


def partitions_of(name: str) -> dict[str, str]:
    """The columns that the folders in a path such as `label=cat/part-0.parquet` stand for."""
    found = map(PARTITION.fullmatch, name.split("/")[:-1])
    return {unquote(match[1]): unquote(match[2]) for match in found if match}
