"""What `hch dedup` is asked for. Importing this is quick."""

from dataclasses import dataclass
from typing import Any

from hch_core.errors import InputError
from hch_pipeline.options import Compute, pop_options, read_options
from hch_storage.search.options import SearchOptions
from hch_storage.sources.read_options import ReadOptions

DEFAULT_RECALL = 0.99


@dataclass(frozen=True, repr=False, kw_only=True)  # its URLs may hold credentials
class DedupRequest:
    """docs/duplicates.md explains each option."""

    run: Any
    within: float | None = None
    out: Any = None
    prefer: str = "first"
    against: Any = None
    apply: bool = False
    recall: float = DEFAULT_RECALL
    only: Any = None
    exclude: Any = None
    label: Any = None
    where: str | None = None
    params: dict[str, Any] | None = None
    work: Any = None
    compute: Compute
    reading: ReadOptions

    @classmethod
    def of(cls, **options: Any) -> "DedupRequest":
        """From flat options, as the command line and the flow have them; None is an option's default."""
        given = {name: options.pop(name) for name in list(options) if name in _OWN_OPTIONS}
        own = {name: value for name, value in given.items() if value is not None}
        return cls(**own, compute=pop_options(Compute, options), reading=read_options(options))

    def __post_init__(self) -> None:
        SearchOptions(within=self.within, recall=self.recall).check(prefix="--")
        if not (isinstance(self.prefer, str) and self.prefer.removeprefix("-")):
            raise InputError(f"--prefer is {self.prefer!r}. Give first, last, or the name of a column.")
        if self.apply and self.within is None:
            raise InputError("--apply needs --within. To choose that distance, leave out both.")
        if self.against is not None and self.prefer != "first":
            raise InputError("--against drops every row that has a duplicate there. Leave out --prefer.")


_OWN_OPTIONS = DedupRequest.__annotations__.keys() - {"compute", "reading"}
