"""The set books: factors of who has read what, to search by inner product."""

from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks.datasets.items import Items, Splits
from hch_core.arrays import Arrays

_FACTORS = 96
_QUERIES = 2000


def read_books(folder: Path) -> Splits:
    """A line has a reader's number, and those of their books."""
    lines = (folder / "data" / "amazon-book" / "test.txt").read_text().splitlines()
    readers, _, books = zip(*(line.partition(" ") for line in lines), strict=True)
    return {"readers": Items(books, readers)}


def as_factors(splits: Splits) -> Arrays:
    """The books are the rows, and some readers the queries."""
    from implicit.cpu.als import AlternatingLeastSquares

    shelves = [np.array(books.split(), np.int64) for books in splits["readers"].contents]
    sizes, columns = (
        np.array(list(map(len, shelves))),
        np.unique(np.concatenate(shelves), return_inverse=True)[1],
    )
    has_read = scipy.sparse.csr_matrix(
        (np.ones(len(columns), np.float32), columns, np.append(0, sizes.cumsum()))
    )
    model = AlternatingLeastSquares(_FACTORS, 1.0, alpha=20, iterations=10, num_threads=1, random_state=0)
    model.fit(has_read, show_progress=False)
    asking = np.random.default_rng(0).choice(np.flatnonzero(sizes), _QUERIES, replace=False)
    return {"train": np.float16(model.item_factors), "test": np.float16(model.user_factors[asking])}
