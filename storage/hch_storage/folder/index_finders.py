"""A `ListFinder` among an index's work files. Tasks find its candidates: many lists make that slow."""

from functools import partial

import numpy as np

from hch_core.arrays import Matrix, spans
from hch_core.numerics.threads import Map
from hch_core.search.list_centres import ListFinder, candidates_of, guides_for
from hch_core.training.store import ArrayStore

_GUIDES_PER_TASK = 64


def save_finder(store: ArrayStore, name: str, centres: Matrix, rows: int, run: Map) -> None:
    """For so many rows."""
    guides = guides_for(centres, rows)
    store.save(name, centres=centres, guides=guides)
    found = list(run(partial(_find_candidates, store, name), list(spans(len(guides), _GUIDES_PER_TASK))))
    store.save(f"{name}-candidates", candidates=np.concatenate(found) if found else np.empty((0, 0)))


def load_finder(store: ArrayStore, name: str) -> ListFinder:
    return ListFinder(**store.load(name), **store.load(f"{name}-candidates"))


def _find_candidates(store: ArrayStore, name: str, span: slice) -> Matrix:
    saved = store.load(name)
    return candidates_of(saved["guides"][span], saved["centres"])
