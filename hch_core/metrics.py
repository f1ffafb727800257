"""Retrieval metrics. All but recall follow from two histograms per query: all codes, and relevant ones."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln

from hch_core.arrays import Array, Codes, Matrix, Vector, group_indices, spans
from hch_core.errors import InputError
from hch_core.search.popcount import as_groups, as_words
from hch_core.search.scan import distance_counts

RECALL_DEPTH = 100
HASH_RADIUS = 2
PRECISION_DEPTHS = (10, 100, 1000)


@dataclass(frozen=True)
class Histograms:
    """(queries, levels) counts by distance, nearest first. Those of disjoint sets of codes add up."""

    found: Matrix
    relevant: Matrix

    def __add__(self, other: "Histograms") -> "Histograms":
        return Histograms(self.found + other.found, self.relevant + other.relevant)

    def average_precisions(self) -> Vector:
        """Over the whole ranking, averaged over all orders of tied codes; 0 where nothing is relevant."""
        n, r = self.found.astype(np.float64), self.relevant.astype(np.float64)
        sums = _precision_sums(n, r, n.cumsum(axis=1) - n, r.cumsum(axis=1) - r)
        return _ratio(sums.sum(axis=1), r.sum(axis=1))

    def average_precisions_at(self, k: int) -> Vector:
        """Over the first `k` codes, divided by the relevant ones among them, averaged over tie orders.

        Where `k` cuts a tie, the number of relevant codes in its first part is hypergeometric.
        """
        scores = np.zeros(len(self.found))
        for query, (n, r) in enumerate(
            zip(self.found.astype(np.float64), self.relevant.astype(np.float64), strict=True)
        ):
            before, relevant_before = n.cumsum() - n, r.cumsum() - r
            cut = int(np.searchsorted(before, k)) - 1
            taken = min(k - before[cut], n[cut])
            hits = np.arange(max(taken - n[cut] + r[cut], 0), min(taken, r[cut]) + 1)
            chances = np.exp(
                _log_choose(r[cut], hits)
                + _log_choose(n[cut] - r[cut], taken - hits)
                - _log_choose(n[cut], taken)
            )
            whole = _precision_sums(n, r, before, relevant_before)[:cut].sum()
            sums = whole + _precision_sums(taken, hits, before[cut], relevant_before[cut])
            scores[query] = chances @ _ratio(sums, relevant_before[cut] + hits)
        return scores

    def precision_by_radius(self) -> Vector:
        """The mean over queries; an empty ball scores 0."""
        return _ratio(self.relevant.cumsum(axis=1), self.found.cumsum(axis=1)).mean(axis=0)

    def recall_by_radius(self) -> Vector:
        return _ratio(self.relevant.cumsum(axis=1), self.relevant.sum(axis=1, keepdims=True)).mean(axis=0)

    def precision_at(self, k: int) -> float:
        """Among the first `k` codes, or all if they are fewer, averaged over tie orders."""
        taken = np.clip(k - (self.found.cumsum(axis=1) - self.found), 0, self.found)
        return float(
            _ratio((taken * _ratio(self.relevant, self.found)).sum(axis=1), taken.sum(axis=1)).mean()
        )

    def without_self(self) -> "Histograms":
        """For queries that are among the codes: each found itself, at distance 0."""
        itself = np.eye(1, self.found.shape[1], dtype=np.int64)
        return Histograms(self.found - itself, np.maximum(self.relevant - itself, 0))


def _precision_sums(n: Any, r: Any, before: Any, relevant_before: Any) -> Array:
    """The expected sum of the precisions at the relevant codes of a tie.

    In a tie of n codes with r relevant, after N codes with R relevant, place j is relevant with chance
    r / n, and then has R + 1 + (j - 1) (r - 1) / (n - 1) relevant codes among its N + j.
    """
    slope, harmonic = _ratio(r - 1, n - 1), digamma(before + n + 1) - digamma(before + 1)
    return _ratio(r, n) * (n * slope + (relevant_before + 1 - slope * (before + 1)) * harmonic)


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def label_scores(batches: Iterable[Histograms], top_k: int | None = None) -> dict[str, Any]:
    """The metrics over all queries, which come in batches."""
    sums, count, unmatched = [0.0] * 5, 0, 0
    for batch in batches:
        means = (
            batch.average_precisions().mean(),
            np.array([batch.precision_at(k) for k in PRECISION_DEPTHS]),
            batch.precision_by_radius(),
            batch.recall_by_radius(),
            batch.average_precisions_at(top_k).mean() if top_k else 0.0,
        )
        sums = [total + len(batch.found) * mean for total, mean in zip(sums, means, strict=True)]
        count += len(batch.found)
        unmatched += int((batch.relevant.sum(axis=1) == 0).sum())
    mean_ap, at_depths, precisions, recalls, at_k = (np.divide(total, count).tolist() for total in sums)
    return {
        "map": mean_ap,
        "unmatched_queries": unmatched,
        "precision_radius_2": precisions[min(HASH_RADIUS, len(precisions) - 1)],
        "precision_at": dict(zip(map(str, PRECISION_DEPTHS), at_depths, strict=True)),
        "precision_by_radius": precisions,
        "recall_by_radius": recalls,
    } | ({"map_at_k": at_k} if top_k else {})


def _ratio(above: Array, below: Array) -> Array:
    return np.where(below > 0, above / np.where(below > 0, below, 1), 0.0)


def distance_histograms(query_codes: Codes, codes: Codes, bits: int) -> Matrix:
    """(queries, bits + 1): the codes at each Hamming distance."""
    queries, groups = as_words(query_codes), as_groups(as_words(codes))
    counts = np.empty((len(queries), bits + 1), np.int64)
    for span in spans(len(queries), 1024):
        counts[span] = distance_counts(groups, len(codes), queries[span])[:, : bits + 1]
    return counts


def histograms(query_codes: Codes, codes: Codes, query_labels: Array, labels: Array, bits: int) -> Histograms:
    """A code is relevant to a query if they have the same label, or with label matrices share one."""
    check_comparable("labels", labels, query_labels)
    queries, words = as_words(query_codes), as_words(codes)
    found = distance_histograms(query_codes, codes, bits)
    relevant = np.zeros_like(found)
    kinds, kind_of = np.unique(query_labels, axis=0 if query_labels.ndim > 1 else None, return_inverse=True)
    for number, rows in enumerate(_relevant_rows(kinds, labels)):
        asking = np.flatnonzero(kind_of == number)
        relevant[asking] = distance_counts(as_groups(words[rows]), len(rows), queries[asking])[:, : bits + 1]
    return Histograms(found, relevant)


def _relevant_rows(kinds: Array, labels: Array) -> Iterator[Vector]:
    if labels.ndim > 1:
        by_label = np.ascontiguousarray(labels.T, dtype=bool)
        yield from (np.flatnonzero(by_label[kind != 0].any(axis=0)) for kind in kinds)
        return
    values, value_of = np.unique(labels, return_inverse=True)
    rows = dict(zip(values.tolist(), group_indices(value_of), strict=True))
    yield from (rows.get(kind, np.empty(0, np.int64)) for kind in kinds.tolist())


def check_comparable(name: str, labels: Any, others: Any) -> None:
    """Refuse two sets of labels that could never match. Each needs only a shape and a dtype."""
    kinds = [
        f"a matrix of {each.shape[1]} classes"
        if len(each.shape) > 1
        else "numbers"
        if each.dtype.kind in "biuf"
        else "text"
        for each in (labels, others)
    ]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{name}: the rows' labels are {kinds[0]}, but these are {kinds[1]}. Give both in one form."
        )


def mean_average_precision(query_codes: Codes, codes: Codes, query_labels: Array, labels: Array) -> float:
    found = histograms(query_codes, codes, np.asarray(query_labels), np.asarray(labels), 8 * codes.shape[1])
    return float(found.average_precisions().mean())


def neighbor_recall(true_ids: Matrix, found_ids: Matrix) -> float:
    """The share of each query's true neighbours that are among its found rows, averaged."""
    return float((true_ids[:, :, None] == found_ids[:, None, :]).any(axis=2).mean())
