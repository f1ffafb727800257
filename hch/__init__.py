"""HCH learns short binary codes for float vectors, searches them, and keeps them up to date.

This is its whole public interface, with `hch.langchain`. Each part is loaded when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hch._transformer import NeighborsTransformer
    from hch_core import HCH, CompactIndex, HammingIndex, InputError
    from hch_pipeline import add, dedup, index, remove, rollback, search, sync, train, update, vacuum
    from hch_storage import load_model, open_run, save_model

__all__ = [
    "HCH",
    "CompactIndex",
    "HammingIndex",
    "InputError",
    "NeighborsTransformer",
    "add",
    "dedup",
    "index",
    "load_model",
    "open_run",
    "remove",
    "rollback",
    "save_model",
    "search",
    "sync",
    "train",
    "update",
    "vacuum",
]
_HOMES = ("hch_core", "hch_storage", "hch_pipeline", "hch._transformer")  # each lists its own in `__all__`


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("hch")
    if name == "langchain":
        return import_module("hch.langchain")
    for home in map(import_module, _HOMES) if name in __all__ else ():
        if name in home.__all__:
            return getattr(home, name)
    raise AttributeError(f"module 'hch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
