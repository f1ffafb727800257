"""What a search is asked for. Importing this is quick."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hch_core.errors import InputError
from hch_pipeline.options import Compute, pop_options, read_options
from hch_storage.sources.read_options import ReadOptions


@dataclass(frozen=True, repr=False, kw_only=True)  # its URLs may hold credentials
class SearchRequest:
    """The options of `hch search`; docs/search.md explains each."""

    run: Any
    queries: Any = None
    like: Any = None
    each_row: bool = False  # --self
    ids: Any = None  # a file of the queries' ids
    k: int | None = None
    radius: int | None = None
    rescore: str | None = None
    shortlist: int | None = None
    probe: int | None = None
    nprobe: int | None = None
    recall: float | None = None
    within: float | None = None
    only: Any = None
    exclude: Any = None
    label: Any = None
    where: str | None = None
    compute: Compute
    reading: ReadOptions

    @classmethod
    def of(cls, **options: Any) -> "SearchRequest":
        """From flat options, as the command line and the flow have them."""
        own = {name: options.pop(name) for name in list(options) if name in cls.__annotations__}
        return cls(**own, compute=pop_options(Compute, options), reading=read_options(options))

    def __post_init__(self) -> None:
        if (self.queries is not None) + (self.like is not None) + bool(self.each_row) != 1:
            raise InputError("Give one of QUERIES, --like and --self.")
        if self.ids and self.queries is None:
            raise InputError("--ids names the rows of QUERIES. To choose among the hits, give --only.")
        ranking = [name for name in ("rescore", "probe", "nprobe", "recall") if getattr(self, name)]
        if self.radius is not None and ranking:
            raise InputError(
                f"--radius selects by Hamming distance, and --{ranking[0]} ranks by another. Give only one."
            )
        if self.recall and (
            chosen := [name for name in ("shortlist", "probe", "nprobe") if getattr(self, name)]
        ):
            raise InputError(f"--recall chooses --{chosen[0]} for you. Give only one of the two.")
        if self.shortlist and not self.rescore:
            raise InputError("--shortlist is the number of rows to rescore. Give --rescore too.")
        if self.within is not None and self.rescore != "exact" and not self.recall:
            raise InputError(
                "--within is a distance between the vectors themselves. Give --rescore exact too."
            )
        if self.within is not None and (not isinstance(self.within, Real) or math.isnan(self.within)):
            raise InputError(f"--within is {self.within!r}. Give a distance.")
