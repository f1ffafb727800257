"""What a user asks of a search, declared and checked once. Importing this is quick."""

import math
from numbers import Integral, Real
from typing import NamedTuple

from hch_core.errors import InputError

NEAR_EXACT = ("fine", "exact")
RESCORERS = ("decoder", *NEAR_EXACT)
_COUNTS = {"k": 1, "radius": 0, "shortlist": 1, "probe": 1, "nprobe": 1}  # the least of each


class SearchOptions(NamedTuple):
    """As they were given; docs/search.md explains each. The filters depend on the run, and are apart."""

    k: int | None = None  # by default 10, or with `radius` all
    rescore: str | None = None
    shortlist: int | None = None
    probe: int | None = None
    nprobe: int | None = None
    recall: float | None = None
    radius: int | None = None
    within: float | None = None
    group_by: str | None = None

    def check(self, prefix: str = "") -> None:
        """All that needs no run. Messages put the `prefix` before each option's name."""
        self._check_values(prefix)
        self._check_together(prefix)

    def _check_values(self, prefix: str) -> None:
        for name, least in _COUNTS.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(f"{prefix}{name} is {value!r}. Give a whole number from {least}.")
        if self.rescore not in (None, *RESCORERS):
            raise InputError(f"{prefix}rescore is {self.rescore!r}. Choose one of: {', '.join(RESCORERS)}.")
        if not isinstance(self.group_by, str | None):
            raise InputError(f"{prefix}group_by is {self.group_by!r}. Give the name of one column.")
        recall, within = self.recall, self.within
        if recall is not None and (
            isinstance(recall, bool) or not (isinstance(recall, Real) and 0 < recall <= 1)
        ):
            raise InputError(f"{prefix}recall is {recall!r}. Give a share above 0 and up to 1, such as 0.95.")
        if within is not None and (not isinstance(within, Real) or math.isnan(within)):
            raise InputError(f"{prefix}within is {within!r}. Give a distance.")

    def _check_together(self, prefix: str) -> None:
        if self.radius is not None and (
            ranking := self._given("rescore", "probe", "nprobe", "recall", "group_by")
        ):
            raise InputError(
                f"{prefix}radius selects by Hamming distance, and {prefix}{ranking[0]} ranks by another. "
                "Give only one."
            )
        chosen = self._given("shortlist", "probe", "nprobe")
        if self.rescore == "decoder":
            chosen.append("rescore")
        if self.recall is not None and chosen:
            raise InputError(f"{prefix}recall chooses {prefix}{chosen[0]} for you. Give only one of the two.")
        if self.shortlist is not None and self.rescore is None and self.within is None:
            raise InputError(f"{prefix}shortlist is the number of rows to rescore. Give {prefix}rescore too.")
        if self.probe is not None and self.nprobe is not None:
            raise InputError(
                f"{prefix}nprobe counts the index's lists, and {prefix}probe the model's cells. "
                "Give only one."
            )
        if self.within is not None and (self.rescore == "decoder" or self.radius is not None):
            raise InputError(
                f"{prefix}within is a distance between the vectors themselves. "
                f"Leave out {prefix}{'radius' if self.rescore is None else 'rescore'}."
            )

    def _given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]
