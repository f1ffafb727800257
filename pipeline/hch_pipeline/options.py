"""What a training is asked for, apart from the method's settings. Importing this is quick."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeVar

from hch_core.errors import InputError
from hch_core.settings import Settings
from hch_storage.sources.declared_types import check_kept, declared_types
from hch_storage.sources.read_options import ReadOptions

if TYPE_CHECKING:
    from hch_storage.tables.table import Given

Options = TypeVar("Options")

_LEAST_MEMORY = 400 << 20
_MOST_LISTS = 65_000  # they are numbered in 16 bits
_MOST_TARGET_BITS = 256


@dataclass(frozen=True)
class EvaluationInputs:
    """Where labels, ids and queries come from, if not from the source."""

    labels: "Given | None" = None
    queries: "Given | None" = None
    query_labels: "Given | None" = None
    true_neighbors: "Given | None" = None
    holdout: int | None = None
    ids: "Given | None" = None

    def __post_init__(self) -> None:
        if self.holdout is not None and (not isinstance(self.holdout, Integral) or self.holdout < 0):
            raise InputError(f"--holdout is {self.holdout!r}. Give a number of rows, from 0.")
        if self.holdout and (self.queries or self.query_labels or self.true_neighbors):
            raise InputError(
                "--holdout takes the queries from the source. Give it, or a file of queries; not both."
            )


@dataclass(frozen=True)
class SearchData:
    """What the finished run keeps for search."""

    lists: int | None = None
    no_spill: bool = False
    no_vectors: bool = False
    metadata: list[str] | str | None = None  # the names of columns; in one text, with commas
    types: dict[str, str] | str | None = None  # of some of those; in one text, as "release:text,price:float"
    embedding: str | None = None  # the name of the model that made the vectors
    fine_bits: float | None = None  # a column
    target_recall: float | None = None

    def __post_init__(self) -> None:
        self._check_fine_codes()
        if self.target_recall:
            object.__setattr__(self, "no_vectors", True)
            object.__setattr__(self, "no_spill", True)
        if self.metadata is not None:
            object.__setattr__(self, "metadata", column_names(self.metadata) or None)
        object.__setattr__(self, "types", types := declared_types(self.types) or None)
        check_kept(types or {}, tuple(self.metadata or ()))
        if self.lists is not None and not (
            isinstance(self.lists, Integral) and 1 <= self.lists <= _MOST_LISTS
        ):
            raise InputError(f"--lists is {self.lists!r}. Give a whole number from 1 to {_MOST_LISTS:,}.")

    @property
    def has_fine_codes(self) -> bool:
        return bool(self.fine_bits or self.target_recall)

    @property
    def allows_rescoring(self) -> bool:
        return self.has_fine_codes or not self.no_vectors

    def check_preset(self, preset: str) -> None:
        lacking = {
            "fine_bits": "fine codes",
            "target_recall": "fine codes",
            "lists": "lists",
            "no_spill": "lists",
        }
        for name, what in lacking.items():
            if preset != "compact" and getattr(self, name):
                raise InputError(
                    f"--{name.replace('_', '-')} means nothing to the preset {preset}, which has no {what}. "
                    "Leave it out, or train with --preset compact."
                )

    def default_settings(self, columns: int) -> dict[str, int]:
        """For a target. The index repeats the short code, and each cell leaves room unused in each list."""
        if not self.target_recall:
            return {}
        return {"bits": min(32 * -(-3 * columns // 128), _MOST_TARGET_BITS), "cells": 1}

    def _check_fine_codes(self) -> None:
        bits, target = self.fine_bits, self.target_recall
        if bits is not None and (isinstance(bits, bool) or not (isinstance(bits, Real) and 1 <= bits <= 8)):
            raise InputError(f"--fine-bits is {bits!r}. Give the bits for a column, from 1 to 8, such as 4.")
        if target is not None and not (isinstance(target, Real) and 0 < target < 1):
            raise InputError(f"--target-recall is {target!r}. Give a share between 0 and 1, such as 0.95.")
        if bits and target:
            raise InputError("--target-recall chooses --fine-bits for you. Give only one of the two.")


def column_names(given: Any) -> list[str]:
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",") if name.strip()]
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise InputError(
            f"metadata is a {type(given).__name__}, and no list of names. Name columns of the source, as in"
            ' ["day", "title"]; for arrays, put them in a DataFrame with the vectors.'
        )
    return list(dict.fromkeys(given))


@dataclass(frozen=True)
class Guards:
    """What keeps a training or a sync from being published."""

    max_shrink: float | None = None  # the share of the latest version's rows that it may lose
    same_embedding: bool = False

    def __post_init__(self) -> None:
        if self.max_shrink is not None and not (
            isinstance(self.max_shrink, int | float) and 0 <= self.max_shrink <= 1
        ):
            raise InputError(f"--max-shrink is {self.max_shrink!r}. Give a share from 0 to 1, such as 0.1.")


@dataclass(frozen=True)
class Compute:
    """A running cluster's address, or the size of the local one to start."""

    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and (not isinstance(self.workers, Integral) or self.workers < 1):
            raise InputError(f"--workers is {self.workers!r}. Give a whole number from 1.")
        self.memory_bytes()

    @property
    def address(self) -> str | None:
        """Of the user's own cluster, if there is one."""
        return self.scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS") or None

    @property
    def asks_for_dask(self) -> bool:
        return bool(self.workers or self.memory_limit or self.address)

    def memory_bytes(self) -> int:
        """The limit of each worker; 0 is none."""
        if self.memory_limit is None:
            return 0
        from dask.utils import parse_bytes

        with suppress(ValueError):
            if (limit := parse_bytes(self.memory_limit)) >= _LEAST_MEMORY:
                return limit
        raise InputError(f"--memory-limit is {self.memory_limit!r}. Give a size from 400MiB, such as 2GiB.")


def pop_options(kind: type[Options], given: dict[str, Any]) -> Options:
    """Remove the fields of `kind` from `given`, and build one of them."""
    values = {item.name: given.pop(item.name) for item in fields(kind) if item.name in given}  # type: ignore[arg-type]
    for name, value in values.items():
        if hasattr(value, "shape") and value.shape:
            raise InputError(f"{name} is an array, which it cannot be here. Save it to a file first.")
    return kind(**{name: _plain(value) for name, value in values.items() if value is not None})


def _plain(value: Any) -> Any:
    """A path as text, and a NumPy scalar as Python's own, which JSON can store."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if getattr(value, "shape", None) == () else value


def read_options(given: dict[str, Any]) -> ReadOptions:
    return only_options(ReadOptions, given)


def only_options(kind: type[Options], given: dict[str, Any]) -> Options:
    """From keywords that must all be its fields."""
    options = pop_options(kind, given)
    if given:
        raise InputError(f"There is no option {next(iter(given))!r}. Check its spelling.")
    return options


@dataclass(frozen=True, repr=False)  # its URLs may hold credentials
class Request:
    """One training, or with `method` None an ingest alone."""

    source: "Given"
    out: str
    overwrite: bool
    reading: ReadOptions
    evaluation: EvaluationInputs
    compute: Compute
    method: dict[str, Any] | None  # the settings that were given; the source may yet name the metric
    search_data: SearchData = SearchData()
    keep_changes: bool = False  # of the run that it replaces
    keep: int | None = None  # trainings
    guards: Guards = Guards()

    def __post_init__(self) -> None:
        if self.keep is not None and not (isinstance(self.keep, Integral) and self.keep >= 1):
            raise InputError(f"--keep is {self.keep!r}. Give a number of trainings, from 1.")

    @property
    def identifying_options(self) -> dict[str, Any]:
        """Those that decide the result, beside the input and the settings."""
        return asdict(self.reading) | {"holdout": self.evaluation.holdout} | asdict(self.search_data)

    @property
    def uses_labels(self) -> bool:
        return bool(self.method and Settings.of(**self.method).use_labels)

    @classmethod
    def of(cls, source: Any, out: Any, overwrite: bool = False, **options: Any) -> "Request":
        """From flat options, as the command line and the flow have them; None is an option's default."""
        groups = (
            pop_options(ReadOptions, options),
            pop_options(EvaluationInputs, options),
            pop_options(Compute, options),
        )
        keeping = bool(options.pop("keep_changes", False)), _plain(options.pop("keep", None))
        search_data, guards = pop_options(SearchData, options), pop_options(Guards, options)
        search_data.check_preset(Settings.of(**options).preset)
        method = {name: _plain(value) for name, value in options.items() if value is not None}
        return cls(_plain(source), os.fspath(out), overwrite, *groups, method, search_data, *keeping, guards)
