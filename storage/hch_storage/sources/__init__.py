"""Readers for the files that users have. Every format comes back as a `Source` of lazy `Column`s."""

from hch_storage.sources.columns import read_all
from hch_storage.sources.description import describe
from hch_storage.sources.fingerprints import fingerprint
from hch_storage.sources.opening import open_labels, open_neighbors, open_source
from hch_storage.sources.table import Column, Source, Table

__all__ = [
    "Column",
    "Source",
    "Table",
    "describe",
    "fingerprint",
    "open_labels",
    "open_neighbors",
    "open_source",
    "read_all",
]
