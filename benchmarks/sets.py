"""A set to measure search on: an ann-benchmarks HDF5 file, or an .npz file with `train` and `test`."""

from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from hch_core.arrays import Matrix, Vector, spans, unit

K = 10
HELP = "an ann-benchmarks HDF5 file, or an .npz file with the arrays `train` and `test`"
_METRICS = {
    "angular": "cosine",
    "cosine": "cosine",
    "euclidean": "euclidean",
    "l2": "euclidean",
    "dot": "dot",
}
_TIE = 3e-4  # of a score's size: float16 rows are not quite of unit length


@dataclass(frozen=True)
class SearchSet:
    rows: Matrix
    queries: Matrix
    metric: str
    neighbors: Matrix | None = None  # where the file has them
    k: int = K

    @classmethod
    def load(cls, path: Path, metric: str | None = None, queries: int = 1000) -> "SearchSet":
        """Unless the file or the caller names a metric, it is cosine for unit rows, and else Euclidean."""
        is_hdf5 = h5py.is_hdf5(path)
        with h5py.File(path) if is_hdf5 else np.load(path) as file:
            rows, asked = file["train"][:], np.float32(file["test"][:queries])
            neighbors = file["neighbors"][:queries, :K] if "neighbors" in file else None
            named = file.attrs.get("distance") if is_hdf5 else None
        named = named.decode() if isinstance(named, bytes) else named
        if named and named not in _METRICS:
            raise SystemExit(f"{path}: its distance is {named}. Give a set of: {', '.join(_METRICS)}.")
        are_unit = np.allclose(np.linalg.norm(np.float32(rows[:1000]), axis=1), 1, atol=0.01)
        own = _METRICS[named] if named else "cosine" if are_unit else "euclidean"
        metric = metric or own
        if metric == "cosine" and not are_unit:
            rows, asked = unit(np.float32(rows)), unit(asked)
        return cls(rows, asked, metric, neighbors if metric == own else None)

    def euclidean(self) -> "SearchSet":
        """Unit rows rank by distance as they do by cosine."""
        if self.metric == "dot":
            raise SystemExit(
                "This benchmark ranks by distance. For inner products, use benchmarks.embeddings."
            )
        return self

    def last(self, count: int | None) -> "SearchSet":
        return replace(self, rows=self.rows[-count:], neighbors=None) if count else self

    def true_neighbors(self, allowed: Vector | None = None) -> Matrix:
        """(queries, k) row numbers, in no order; of all rows, or of those `allowed`."""
        if self.neighbors is not None and allowed is None:
            return self.neighbors
        best, found = (
            np.full((len(self.queries), self.k), np.inf, np.float32),
            np.zeros((len(self.queries), self.k), int),
        )
        numbers = np.arange(len(self.rows)) if allowed is None else np.flatnonzero(allowed)
        for some in (numbers[span] for span in spans(len(numbers), 20_000)):
            rows = np.float32(self.rows[some])
            scores = self._own_terms(rows) - self.queries @ rows.T
            for query in np.flatnonzero(scores.min(axis=1) < best.max(axis=1)):
                nearer = np.flatnonzero(scores[query] < best[query].max())
                both = np.append(best[query], scores[query, nearer])
                kept = np.argpartition(both, self.k - 1)[: self.k]
                best[query], found[query] = both[kept], np.append(found[query], some[nearer])[kept]
        return found

    def recall(self, found: Matrix, truth: Matrix) -> float:
        """A hit counts if it is as near as the last true row, so that repeated rows do no harm."""
        valid = (found >= 0) & (found < len(self.rows))
        last = self._scores(truth).max(axis=1, keepdims=True)
        slack = _TIE * (1 if self.metric == "cosine" else np.abs(last) / 100)
        return float(np.mean(valid & (self._scores(np.where(valid, found, 0)) <= last + slack)))

    def _own_terms(self, rows: Matrix) -> Vector | float:
        return np.square(rows).sum(axis=1) / 2 if self.metric == "euclidean" else 0.0

    def _scores(self, found: Matrix) -> Matrix:
        """Less is nearer."""
        rows, queries = np.float32(self.rows[found]), self.queries[:, None]
        return (np.square(rows - queries) if self.metric == "euclidean" else -rows * queries).sum(axis=2)
