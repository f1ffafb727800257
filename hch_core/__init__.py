"""Hyper-class hashing on arrays in memory. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from hch_core.errors import InputError
from hch_core.lazy import lazy_names

if TYPE_CHECKING:
    from hch_core.estimator import HCH
    from hch_core.search.compact_index import CompactIndex
    from hch_core.search.hamming_index import HammingIndex

__all__ = ["HCH", "CompactIndex", "HammingIndex", "InputError"]
__getattr__ = lazy_names(
    __name__, HCH="estimator", CompactIndex="search.compact_index", HammingIndex="search.hamming_index"
)
