"""How a search ranks, and which rows it may find."""

from dataclasses import dataclass

from hch_core.checks import whole_number
from hch_core.errors import InputError
from hch_core.search.rescoring import RESCORERS, SHORTLIST
from hch_storage.search.attributes import Filter


@dataclass
class SearchOptions:
    """`shortlist` is filled in where it is not given."""

    k: int
    rescore: str | None = None
    shortlist: int | None = None
    probe: int | None = None
    filter: Filter | None = None

    def __post_init__(self) -> None:
        if self.rescore not in (None, *RESCORERS):
            raise InputError(f"rescore is {self.rescore!r}. Choose one of: {', '.join(RESCORERS)}.")
        if self.shortlist is not None and self.rescore is None:
            raise InputError("shortlist is the number of rows to rescore. Give rescore too.")
        self.k = whole_number("k", self.k, 1)
        if self.rescore:
            given = self.shortlist
            self.shortlist = (
                max(SHORTLIST, 10 * self.k) if given is None else whole_number("shortlist", given, self.k)
            )

    def with_own_row(self) -> "SearchOptions":
        """For queries that are stored rows, and will each find itself."""
        return SearchOptions(
            self.k + 1, self.rescore, self.shortlist and self.shortlist + 1, self.probe, self.filter
        )
