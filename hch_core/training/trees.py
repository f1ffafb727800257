"""Combining the results of many tasks in a tree of tasks, so that no process meets more than a few."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from hch_core.arrays import Arrays, spans
from hch_core.numerics.threads import Item, Map
from hch_core.training.store import ArrayStore, Piece, batches

_FAN_IN = 16
_FEW_PIECES = 32
_MERGED_PIECES = 64  # by one task, within its limit of rows

Combine: TypeAlias = Callable[[Iterable[Arrays]], Arrays]  # into the form of one


def folded(
    run: Map,
    store: ArrayStore,
    folder: str,
    task: Callable[[Item], Arrays],
    items: Sequence[Item],
    combine: Combine,
) -> Arrays:
    """The tasks' results, combined in their order. The `folder` is needed meanwhile."""
    if len(items) <= _FAN_IN:
        return combine(run(task, items))
    level, count = 0, len(items)
    list(run(partial(_save_result, task, store, f"{folder}/0"), enumerate(items)))
    while count > _FAN_IN:
        groups = list(spans(count, _FAN_IN))
        list(run(partial(_fold_saved, store, folder, level, combine), enumerate(groups)))
        level, count = level + 1, len(groups)
    total = combine(store.load(f"{folder}/{level}-{number}") for number in range(count))
    store.drop(folder)
    return total


def summed(results: Iterable[Arrays]) -> Arrays:
    """A `Combine`, in float64 or int64."""
    total: Arrays = {}
    for result in results:
        for name, term in result.items():
            if name not in total:
                total[name] = np.zeros(term.shape, np.float64 if term.dtype.kind == "f" else np.int64)
            total[name] += term
    return total


def _save_result(
    task: Callable[[Item], Arrays], store: ArrayStore, stem: str, item: tuple[int, Item]
) -> None:
    store.save(f"{stem}-{item[0]}", **task(item[1]))


def _fold_saved(
    store: ArrayStore, folder: str, level: int, combine: Combine, item: tuple[int, slice]
) -> None:
    number, span = item
    results = (store.load(f"{folder}/{level}-{each}") for each in range(span.start, span.stop))
    store.save(f"{folder}/{level + 1}-{number}", **combine(results))


def merged(
    run: Map, store: ArrayStore, pieces: list[Piece], limit: int, shuffled: bool = False
) -> list[Piece]:
    """Many small pieces as fewer, of up to `limit` rows. A piece may hold several arrays of its length."""
    level = 0
    while len(pieces) > _FEW_PIECES:
        groups = [
            batch[span] for batch in batches(pieces, limit) for span in spans(len(batch), _MERGED_PIECES)
        ]
        if len(groups) == len(pieces):
            break
        pieces, level = list(run(partial(_merge, store, level, shuffled), groups)), level + 1
    return pieces


def joined(store: ArrayStore, pieces: Sequence[Piece]) -> Arrays:
    saved = store.load_all([piece.name for piece in pieces])
    return {name: np.concatenate([each[name] for each in saved]) for name in saved[0]}


def _merge(store: ArrayStore, level: int, shuffled: bool, pieces: list[Piece]) -> Piece:
    whole = Piece(f"{pieces[0].name}-{level}", sum(piece.rows for piece in pieces))
    order = np.random.default_rng(level).permutation(whole.rows) if shuffled else slice(None)
    store.save(whole.name, **{name: array[order] for name, array in joined(store, pieces).items()})
    return whole
