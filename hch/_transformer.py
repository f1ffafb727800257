"""The graph of nearest neighbours, as scikit-learn's estimators take it."""

import tempfile
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from hch_core.arrays import Matrix
from hch_core.errors import InputError
from hch_pipeline.operations.train import train_on_threads
from hch_storage import open_run

__all__ = ["NeighborsTransformer"]

_METRICS = {"euclidean": "euclidean", "l2": "euclidean", "minkowski": "euclidean", "cosine": "cosine"}
_EXACT_ROWS = 50_000  # among so many, an exact search takes less time than a training
_BITS_PER_COLUMN, _MOST_BITS = 4, 256
_FLOATS = [np.float64, np.float32]


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns rows into a sparse graph of their nearest fitted rows, as `KNeighborsTransformer` does.

    Give the graph to an estimator with `metric="precomputed"`. Up to 50,000 fitted rows are searched exactly.
    More are trained into a run of `compact`, in a temporary folder that goes with this object.

    Args:
        n_neighbors: For each row. Under "distance" it gets one more, since a fitted row finds itself.
        mode: "distance" weighs each edge by its length, and "connectivity" by 1.
        metric: "euclidean" or "cosine".
        recall: The share of the true neighbours to find, on average. With 1, the search is exact.
        random_state: The seed of the training.
        n_jobs: Threads of a search; by default one for each core.

    Example:
        >>> from sklearn.cluster import DBSCAN
        >>> from sklearn.datasets import load_digits
        >>> graph = NeighborsTransformer(n_neighbors=10).fit_transform(load_digits().data)
        >>> DBSCAN(eps=20, metric="precomputed").fit_predict(graph).shape
        (1797,)
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        mode: str = "distance",
        metric: str = "euclidean",
        recall: float = 0.95,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.recall = recall
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the rows of X, which has the shape (n, d)."""
        self._check_parameters()
        rows, metric = validate_data(self, X, dtype=_FLOATS), _METRICS[self.metric]
        self.n_samples_fit_ = self._n_features_out = len(rows)
        self._index: NearestNeighbors | _TemporaryRun
        if len(rows) <= _EXACT_ROWS or self.recall == 1:
            self._index = NearestNeighbors(metric=metric, n_jobs=self.n_jobs).fit(rows)
        else:
            seed = int(check_random_state(self.random_state).randint(2**31))
            self._index = _TemporaryRun(rows, metric, seed)
        return self

    def transform(self, X: Any) -> scipy.sparse.csr_matrix:
        """A row for each of X, and a column for each fitted row. A row's entries are nearest first."""
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> scipy.sparse.csr_matrix:
        """What `kneighbors` finds, as a graph."""
        _check_mode(mode)
        distances, neighbors = self.kneighbors(X, n_neighbors)
        weights = distances.ravel() if mode == "distance" else np.ones(neighbors.size)
        starts = np.arange(len(neighbors) + 1) * neighbors.shape[1]
        return scipy.sparse.csr_matrix(
            (weights, neighbors.ravel(), starts), (len(neighbors), self.n_samples_fit_)
        )

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """The distances and the numbers of the fitted rows nearest to each of X, both (n, n_neighbors).

        Without X, each fitted row gets its nearest others. Without `return_distance`, only the numbers come.
        """
        check_is_fitted(self)
        rows = None if X is None else validate_data(self, X, dtype=_FLOATS, reset=False)
        count = n_neighbors or self.n_neighbors
        if count + (X is None) > self.n_samples_fit_:
            raise InputError(
                f"{count} neighbours are needed, but n_samples_fit = {self.n_samples_fit_}. Ask for fewer."
            )
        if isinstance(self._index, NearestNeighbors):
            distances, neighbors = self._index.kneighbors(rows, count)
        else:
            like = np.arange(self.n_samples_fit_) if X is None else None
            distances, neighbors = self._index.run.search(
                rows, count, like=like, recall=self.recall, n_jobs=self.n_jobs
            )
        return (distances, neighbors) if return_distance else neighbors

    def _check_parameters(self) -> None:
        if not (isinstance(self.n_neighbors, Integral) and self.n_neighbors >= 1):
            raise InputError(f"n_neighbors is {self.n_neighbors!r}. Give a whole number from 1.")
        _check_mode(self.mode)
        if self.metric not in _METRICS:
            raise InputError(f"metric is {self.metric!r}. Choose euclidean or cosine.")
        if not (isinstance(self.recall, Real) and 0 < self.recall <= 1):
            raise InputError(f"recall is {self.recall!r}. Give a share above 0 and up to 1, such as 0.95.")


def _check_mode(mode: str) -> None:
    if mode not in ("distance", "connectivity"):
        raise InputError(f"mode is {mode!r}. Choose distance or connectivity.")


class _TemporaryRun:
    """A pickle of it holds the run's files."""

    def __init__(self, rows: Matrix, metric: str, seed: int) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="hch-")
        bits = min(_BITS_PER_COLUMN * rows.shape[1], _MOST_BITS)
        self.run = train_on_threads(
            rows, self._folder.name, preset="compact", bits=bits, metric=metric, seed=seed
        )

    def __getstate__(self) -> dict[str, bytes]:
        root = Path(self._folder.name)
        return {str(file.relative_to(root)): file.read_bytes() for file in root.rglob("*") if file.is_file()}

    def __setstate__(self, files: dict[str, bytes]) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="hch-")
        for name, content in files.items():
            (file := Path(self._folder.name, name)).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
        self.run = open_run(self._folder.name)
