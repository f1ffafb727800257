"""What a search is asked for. Importing this is quick."""

from dataclasses import dataclass
from typing import Any

from hch_core.errors import InputError
from hch_pipeline.options import Compute, pop_options, read_options
from hch_storage.search.options import SearchOptions
from hch_storage.sources.read_options import ReadOptions


@dataclass(frozen=True, repr=False, kw_only=True)  # its URLs may hold credentials
class SearchRequest:
    """The options of `hch search`; docs/search.md explains each."""

    run: Any
    queries: Any = None
    like: Any = None
    each_row: bool = False  # --self
    ids: Any = None  # a file of the queries' ids
    options: SearchOptions
    only: Any = None
    exclude: Any = None
    label: Any = None
    where: str | None = None
    params: dict[str, Any] | None = None
    different: str | None = None
    work: Any = None
    compute: Compute
    reading: ReadOptions

    @classmethod
    def of(cls, **options: Any) -> "SearchRequest":
        """From flat options, as the command line and the flow have them."""
        ranking = {name: options.pop(name) for name in SearchOptions._fields if name in options}
        own = {name: options.pop(name) for name in list(options) if name in _OWN_OPTIONS}
        return cls(
            **own,
            options=SearchOptions(**ranking),
            compute=pop_options(Compute, options),
            reading=read_options(options),
        )

    def __post_init__(self) -> None:
        if (self.queries is not None) + (self.like is not None) + bool(self.each_row) != 1:
            raise InputError("Give one of QUERIES, --like and --self.")
        if self.ids and self.queries is None:
            raise InputError("--ids names the rows of QUERIES. To choose among the hits, give --only.")
        if self.different is not None:
            self._check_different()
        elif self.work is not None and not self.each_row:
            raise InputError("--work is for the join of --self. Leave it out.")
        self.options.check(prefix="--")

    def _check_different(self) -> None:
        if not self.each_row:
            raise InputError(
                "--different compares a stored row's value with those of its hits. Give --self too."
            )
        for name in ("shortlist", "probe", "nprobe", "radius", "group_by"):
            if getattr(self.options, name) is not None:
                flag = name.replace("_", "-")
                raise InputError(
                    f"--different joins the vectors, and has no use for --{flag}. Leave that out."
                )


_OWN_OPTIONS = SearchRequest.__annotations__.keys() - {"options", "compute", "reading"}
