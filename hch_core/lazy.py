"""What waits until its first use: public names, since numba takes a second to load, and attributes."""

import os
import threading
from collections.abc import Callable
from dataclasses import fields
from importlib import import_module
from typing import Any, Generic, TypeVar
from weakref import WeakSet

Value = TypeVar("Value")


def lazy_names(package: str, **modules: str) -> Callable[[str], Any]:
    """A package's `__getattr__`, from the module that holds each name."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{modules[name]}"), name)

    return find


class ForkSafeLock:
    """A reentrant lock that is free in a forked child, which lacks the thread that may have held it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        _LOCKS.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: Any) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return ForkSafeLock, ()


_LOCKS = WeakSet[ForkSafeLock]()


def _free_locks() -> None:
    for lock in _LOCKS:
        lock._lock = threading.RLock()


os.register_at_fork(after_in_child=_free_locks)


class cached(Generic[Value]):
    """An attribute that one thread computes on first use. Python 3.11's own can hang a forked child."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self._lock = ForkSafeLock()
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        name = self._compute.__name__
        with self._lock:
            if name not in vars(instance):
                vars(instance)[name] = self._compute(instance)
        return vars(instance)[name]


class PickledBare:
    """A dataclass that leaves its `cached` attributes behind when it is pickled."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
