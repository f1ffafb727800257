"""What a search's options come to in a given run."""

from dataclasses import dataclass, replace

from hch_core.checks import whole_number
from hch_core.errors import InputError
from hch_core.model.compact import FEW_ROWS
from hch_core.search.curve import Curve
from hch_core.search.rescoring import SHORTLIST
from hch_storage.folder.reader import RunReader
from hch_storage.search.options import SearchOptions

DEFAULT_K = 10


@dataclass(frozen=True)
class Plan:
    k: int
    rescore: str | None = None
    shortlist: int | None = None  # None without rescoring
    uses_lists: bool = False  # of the stored index; else the codes are loaded
    probe: int | None = None  # the lists or cells that the user named
    usual_probe: int | None = None  # else so many lists, and more under a filter

    @classmethod
    def of(cls, options: SearchOptions, reader: RunReader) -> "Plan":
        options.check()
        _check_run(options, reader)
        k, rescore, shortlist = int(options.k or DEFAULT_K), options.rescore, options.shortlist
        if shortlist is not None:
            shortlist = whole_number("shortlist", shortlist, k)
        k = min(k, max(reader.stored_rows, DEFAULT_K))
        usual = default_nprobe(reader, reader.curve, k, rescore == "exact")
        if options.recall is not None:
            usual, shortlist = _cheapest(reader, options.recall, k)
            rescore = "exact" if reader.record.keeps_vectors else None
        plan = cls(k, rescore, (shortlist or max(SHORTLIST, 10 * k)) if rescore else None)
        if options.probe is not None or not reader.index:
            return replace(plan, probe=options.probe)
        return replace(plan, uses_lists=True, probe=options.nprobe, usual_probe=usual)

    def with_own_row(self) -> "Plan":
        """For queries that are stored rows, and will each find itself."""
        return replace(self, k=self.k + 1, shortlist=self.shortlist and self.shortlist + 1)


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
    if options.radius is not None:
        reader.model.require_hamming(run, "a search by radius")
    if options.within is not None:
        reader.require_vectors("--within")
        if options.within < 0 and not reader.model.normalizer.metric.inner_product:
            raise InputError(f"--within is {options.within!r}. Give a distance from 0.")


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
