"""What a user asks of a search, and what that comes to in a given run."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

from hch_core.checks import whole_number
from hch_core.errors import InputError
from hch_core.model.compact import FEW_ROWS
from hch_core.search.curve import Curve
from hch_core.search.rescoring import RESCORERS, SHORTLIST
from hch_storage.folder.reader import RunReader
from hch_storage.search.attributes import Filter


class SearchOptions(NamedTuple):
    """As they were given."""

    k: int
    rescore: str | None = None
    shortlist: int | None = None
    probe: int | None = None
    nprobe: int | None = None
    recall: float | None = None
    filter: Filter | None = None


@dataclass(frozen=True)
class Plan:
    k: int
    rescore: str | None
    shortlist: int | None  # None without rescoring
    filter: Filter | None
    uses_lists: bool = False  # of the stored index; else the codes are loaded
    probe: int | None = None  # the lists or cells that the user named
    usual_probe: int | None = None  # else so many lists, and more under a filter

    @classmethod
    def of(cls, options: SearchOptions, reader: RunReader) -> "Plan":
        _check_together(options)
        _check_run(options, reader)
        k, rescore, shortlist = whole_number("k", options.k, 1), options.rescore, options.shortlist
        usual = default_nprobe(reader, reader.curve, k, rescore == "exact")
        if options.recall is not None:
            usual, shortlist = _cheapest(reader, options.recall, k)
            rescore = "exact" if reader.record.keeps_vectors else None
        if rescore:
            shortlist = (
                max(SHORTLIST, 10 * k) if shortlist is None else whole_number("shortlist", shortlist, k)
            )
        plan = cls(k, rescore, shortlist if rescore else None, options.filter and options.filter.copy())
        if options.probe is not None or not reader.index:
            return replace(plan, probe=options.probe)
        nprobe = None if options.nprobe is None else whole_number("nprobe", options.nprobe, 1)
        return replace(plan, uses_lists=True, probe=nprobe, usual_probe=usual)

    def with_own_row(self) -> "Plan":
        """For queries that are stored rows, and will each find itself."""
        return replace(self, k=self.k + 1, shortlist=self.shortlist and self.shortlist + 1)


def _check_together(options: SearchOptions) -> None:
    if options.rescore not in (None, *RESCORERS):
        raise InputError(f"rescore is {options.rescore!r}. Choose one of: {', '.join(RESCORERS)}.")
    if (recall := options.recall) is not None:
        if isinstance(recall, bool) or not (isinstance(recall, Real) and 0 < recall <= 1):
            raise InputError(f"recall is {recall!r}. Give a share above 0 and up to 1, such as 0.95.")
        chosen = [name for name in ("shortlist", "probe", "nprobe") if getattr(options, name) is not None]
        if chosen := chosen + ["rescore"] * (options.rescore == "decoder"):
            raise InputError(f"recall chooses {chosen[0]} for you. Give only one of the two.")
    if options.shortlist is not None and options.rescore is None:
        raise InputError("shortlist is the number of rows to rescore. Give rescore too.")
    if options.probe is not None and options.nprobe is not None:
        raise InputError("nprobe counts the index's lists, and probe the model's cells. Give only one.")


def _check_run(options: SearchOptions, reader: RunReader) -> None:
    run = reader.folder
    for name, counted in (("probe", "cells"), ("nprobe", "lists")):
        if getattr(options, name) is not None and reader.record.settings["preset"] != "compact":
            raise InputError(
                f"{run}: {name} counts the {counted} of the preset compact, and this run has none. "
                "Leave it out."
            )
    if options.nprobe is not None and not reader.index:
        raise InputError(f"{run}: has no index, whose lists nprobe counts. Build it with `hch index {run}`.")
    if options.rescore == "exact":
        reader.require_vectors("exact rescoring")


def default_nprobe(reader: RunReader, curve: Curve | None, k: int, rescoring: bool) -> int | None:
    if not reader.index:
        return None
    lists = reader.index.summary.lists
    measured = curve.default_nprobe(k, rescoring) if curve else lists
    return max(measured, -(-lists * FEW_ROWS // max(reader.rows, 1)))


def _cheapest(reader: RunReader, recall: float, k: int) -> tuple[int, int]:
    run, curve, rescoring = reader.folder, reader.curve, reader.record.keeps_vectors
    if not curve:
        raise InputError(
            f"{run}: an earlier release trained it, and did not measure what a recall takes. "
            f"Run `hch index {run}` once."
        )
    if recall > (best := curve.best(rescoring)):
        is_compact = reader.record.settings["preset"] == "compact"
        remedy = "with more --bits" if is_compact else "with --preset compact"
        raise InputError(
            f"{run}: cannot reach a recall of {recall:g}; its best is {int(1000 * best) / 1000:g}. "
            f"Ask for less, or train again {remedy}{'' if rescoring else ', or without --no-vectors'}."
        )
    return curve.cheapest(recall, rescoring, k, reader.rows)
