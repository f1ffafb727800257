"""What a search's options come to in a given run."""

from dataclasses import dataclass, replace

from hch_core.checks import whole_number
from hch_core.errors import InputError
from hch_core.model.compact import FEW_ROWS
from hch_core.search.curve import Curve
from hch_core.search.list_rules import ListRules, stricter
from hch_core.search.rescoring import SHORTLIST
from hch_core.search.stopping import ListRule, Stopping
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import EvaluateSummary
from hch_storage.search.options import NEAR_EXACT, SearchOptions

DEFAULT_K = 10
_DEFAULT_MISSED = 0.05  # of the true rows, by the lists of a search that asks for no recall
_LEAST_PART = 0.2  # of the rows that may be missed, which either the lists or the shortlist get
_LEAST_MISSED = 0.001
_SPARE_ROWS = 6  # beyond k, without which a shortlist tells nothing of the rows after it
SAME_ROWS = 0.1  # within this share of the rows that were measured, a run counts as the same
_UNMEASURED_CAUTION = (1.0, 4.0)
_CAUTION_SHARE = 0.7  # of what was measured with like queries; more would fail unlike ones


@dataclass(frozen=True)
class Plan:
    k: int
    rescore: str | None = None
    shortlist: int | None = None  # None without rescoring
    uses_lists: bool = False  # of the stored index; else the codes are loaded
    probe: int | None = None  # the lists or cells that the user named
    usual_probe: int | None = None  # else so many lists at first
    stopping: Stopping | None = None  # where each query decides how much further to go

    @classmethod
    def of(cls, options: SearchOptions, reader: RunReader, is_filtered: bool = False) -> "Plan":
        options.check()
        _check_run(options, reader)
        k, rescore, shortlist = int(options.k or DEFAULT_K), options.rescore, options.shortlist
        if options.within is not None and options.recall is None:
            rescore = rescore or ("fine" if reader.decodes_vectors else "exact")
        if shortlist is not None:
            shortlist = whole_number("shortlist", shortlist, k)
        k = min(k, max(reader.stored_rows, DEFAULT_K))
        is_strict = _is_strict(reader, is_filtered)
        if options.recall is not None:
            return _for_recall(reader, options.recall, k, _rescorer(reader, options, k, is_strict), is_strict)
        plan = cls(k, rescore, (shortlist or max(SHORTLIST, 10 * k)) if rescore else None)
        if options.probe is not None or not reader.index:
            return replace(plan, probe=options.probe)
        if options.nprobe is not None:
            return replace(plan, uses_lists=True, probe=options.nprobe)
        rule = _list_rule(reader, k, _DEFAULT_MISSED, is_strict)[1]
        stopping = Stopping(
            rule, error=_code_error(reader) if is_strict and rescore not in NEAR_EXACT else 0.0
        )
        usual = default_nprobe(reader, reader.curve, k, rescore in NEAR_EXACT)
        return replace(plan, uses_lists=True, usual_probe=usual, stopping=stopping)

    def with_own_row(self) -> "Plan":
        """For queries that are stored rows, and will each find itself."""
        return replace(self, k=self.k + 1, shortlist=self.shortlist and self.shortlist + 1)


def fixed_for_own_rows(options: SearchOptions, reader: RunReader) -> SearchOptions:
    """For a search of every stored row, without a filter.

    Where training measured its curve with just such queries, that gives the cheapest setting for a recall,
    and no query need judge for itself.
    """
    curve, is_measured = reader.curve, reader.manifest.indexed_content == reader.manifest.content
    is_plain = (
        options._replace(k=None, recall=None, rescore=None) == SearchOptions() and options.rescore != "fine"
    )
    are_alike = is_measured and reader.record.keeps_vectors and "queries" not in reader.datasets[0].arrays
    if not (options.recall and curve and reader.index and is_plain and are_alike):
        return options
    k = options.k or DEFAULT_K
    nprobe, shortlist = curve.cheapest(options.recall, True, k, reader.rows)
    return SearchOptions(options.k, "exact", max(shortlist, k), nprobe=nprobe)


def doubt_about_recall(reader: RunReader) -> str | None:
    """Why a search of this run may find less than the recall that it is asked for."""
    if reader.decodes_vectors:
        return (
            f"{reader.folder}: keeps no vectors, so its hits are ranked by fine codes. Their recall was"
            " measured for 10 hits, without a filter, and with the rows and queries of the training."
        )
    if not reader.record.keeps_vectors:
        return (
            f"{reader.folder}: keeps no vectors, so nothing can check the recall of a search. It holds only"
            " for 10 hits, without a filter, and with rows and queries like those of the training."
        )
    if reader.curve and not reader.curve.caution:
        return (
            f"{reader.folder}: an earlier release measured it, so a search may miss the recall that it is"
            f" asked for, or take longer than it must. Run `hch index {reader.folder}` once."
        )
    return None


def notice_of_decoding(reader: RunReader) -> str | None:
    """For a result that is made from stored vectors."""
    if not reader.decodes_vectors:
        return None
    return f"{reader.folder}: keeps no vectors, so they are decoded from its fine codes, and are not exact."


def _is_strict(reader: RunReader, is_filtered: bool) -> bool:
    """Whether other rows are searched than were measured."""
    measured = reader.curve.rows if reader.curve else reader.rows
    return is_filtered or abs(reader.rows - measured) > SAME_ROWS * measured


def _rescorer(reader: RunReader, options: SearchOptions, k: int, is_strict: bool) -> str | None:
    """For a recall. Where there are vectors too, fine codes serve only as they were measured."""
    fine = reader.training.fine
    if options.rescore or not reader.record.keeps_vectors:
        return options.rescore or ("fine" if fine else None)
    if not fine or is_strict or k < DEFAULT_K or options.within is not None:
        return "exact"
    return "fine" if 1 - fine.recall <= (1 - _LEAST_PART) * (1 - (options.recall or 1)) else "exact"


def _for_recall(reader: RunReader, asked: float, k: int, rescore: str | None, is_strict: bool) -> Plan:
    recall = _needed_of_shortlist(reader, asked, rescore)
    curve, missed = reader.curve, max(1 - recall, _LEAST_MISSED)
    assert curve
    nprobe, length = curve.cheapest(recall, bool(rescore), k, reader.rows)
    plan = Plan(k, uses_lists=bool(reader.index), usual_probe=nprobe or None)
    if not rescore:
        rule = _list_rule(reader, k, min(missed, _DEFAULT_MISSED), is_strict)[1] if reader.index else None
        return replace(plan, stopping=rule and Stopping(rule, error=_code_error(reader)))

    by_shortlist, rule = missed, None
    if reader.index:
        measured = 1 - curve.shortlist_recall(curve.cheapest(recall, True, DEFAULT_K, curve.rows)[1])
        by_shortlist = min(max(measured, _LEAST_PART * missed), (1 - _LEAST_PART) * missed)
        # Nothing tells a query of another kind from a hard one of the usual kind, so all get the strict rule.
        first, rule = _list_rule(reader, k, missed - by_shortlist, is_strict=True)
        plan = replace(plan, usual_probe=first or nprobe)
    usual, rare = curve.caution or _UNMEASURED_CAUTION
    # A shortlist tells less of what follows it under Hamming distance, and where codes fit rows badly.
    are_rough = not reader.index or reader.stored_rows > reader.manifest.trained_rows
    caution = _CAUTION_SHARE * (max(usual, 1) if is_strict and are_rough else max(rare, 3))
    length = max(length, k + _SPARE_ROWS) * (2 if is_strict and reader.index else 1)
    return replace(plan, rescore=rescore, shortlist=length, stopping=Stopping(rule, caution * by_shortlist))


def _list_rule(reader: RunReader, k: int, missed: float, is_strict: bool) -> tuple[int | None, ListRule]:
    """The lists of the first round, where they were measured, and the rule for going on."""
    inner_product = reader.model.normalizer.metric.inner_product
    if not (reader.curve and reader.curve.list_rules):
        return None, stricter(None, k, missed, inner_product)
    first, rule = ListRules(**reader.curve.list_rules).chosen(k, missed)
    return first, stricter(rule, k, missed, inner_product) if is_strict else rule


def _code_error(reader: RunReader) -> float:
    summary = reader.record.summaries.get(EvaluateSummary)
    return 0.0 if reader.model.normalizer.metric.inner_product or not summary else summary.error or 0.0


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
    if options.rescore == "fine" and not reader.training.fine:
        raise InputError(
            f"{run}: has no fine codes to rescore by. Train again with --preset compact and --fine-bits."
        )
    if options.radius is not None:
        reader.model.require_hamming(run, "a search by radius")
    if options.within is not None:
        reader.require_vectors("--within", or_decoded=True)
        check_distance(options.within, reader)


def check_distance(within: float, reader: RunReader) -> None:
    if within < 0 and not reader.model.normalizer.metric.inner_product:
        raise InputError(f"--within is {within!r}. Give a distance from 0.")


def default_nprobe(reader: RunReader, curve: Curve | None, k: int, rescoring: bool) -> int | None:
    if not reader.index:
        return None
    lists = reader.index.summary.lists
    measured = curve.default_nprobe(k, rescoring) if curve else lists
    return max(measured, -(-lists * FEW_ROWS // max(reader.rows, 1)))


def _needed_of_shortlist(reader: RunReader, recall: float, rescore: str | None) -> float:
    """The share of the true rows that a shortlist must hold. Fine codes lose some of those."""
    run, curve, fine = reader.folder, reader.curve, reader.training.fine
    kept = fine.recall if fine and rescore == "fine" else 1.0
    if not curve:
        raise InputError(
            f"{run}: an earlier release trained it, and did not measure what a recall takes. "
            f"Run `hch index {run}` once."
        )
    if recall > (best := kept * curve.best(bool(rescore))):
        raise InputError(
            f"{run}: cannot reach a recall of {recall:g}; its best is {int(1000 * best) / 1000:g}. "
            f"Ask for less, or {_way_to_more(reader, rescore)}."
        )
    return min(recall / kept, curve.best(bool(rescore)))


def _way_to_more(reader: RunReader, rescore: str | None) -> str:
    if rescore == "fine" and reader.record.keeps_vectors:
        return "leave out --rescore fine"
    if rescore == "fine":
        return "train again with more --fine-bits or a higher --target-recall, or keep the vectors"
    is_compact = reader.record.settings["preset"] == "compact"
    remedy = "with more --bits" if is_compact else "with --preset compact"
    return f"train again {remedy}{'' if rescore else ', or without --no-vectors'}"
