"""The scikit-learn transformer."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from hch_core.arrays import Codes, Matrix
from hch_core.checks import as_numbers, by_name, check_finite
from hch_core.errors import InputError
from hch_core.labels import check_classes, checked_labels
from hch_core.method.normalizing import NoVariationError
from hch_core.model.compact import CompactModel
from hch_core.settings import MIN_ROWS, Settings
from hch_core.training.memory import train_in_memory
from hch_core.training.stages.model import trained_model
from hch_core.training.summaries import AlternateSummary, DecisionSummary, PartitionSummary


class HCH(TransformerMixin, BaseEstimator):
    """Hyper-class hashing of an array in memory; it gives the codes that `hch train` gives.

    Args:
        n_bits: The length of a code.
        preset: "semantic" finds items of the same kind, and "compact" true neighbours. "neighbors" finds true
            neighbours by Hamming distance, and "paper" is the published method.
        random_state: The seed.
        use_labels: Let "semantic" learn from the labels that `fit` is given.
        n_jobs: Threads; by default one for each core.

    The other parameters are the settings of those names in docs/method.md. None is the preset's default.

    Attributes, of which `compact` has only the first:
        model_: the trained encoder, which `hch_storage.save_model` stores.
        decision_feature_: the principal component along which the hyper-classes lie.
        feature_weights_: (p,) each component's weight v.
        hyper_class_sizes_: (c,) training rows in each hyper-class.
        objective_: the objective's terms per row, one dict for each iteration.
        n_iter_: how many iterations ran.

    Example:
        >>> from sklearn.datasets import load_digits
        >>> vectors = load_digits().data
        >>> HCH(n_bits=32).fit(vectors).transform(vectors[:3]).shape
        (3, 4)
    """

    def __init__(
        self,
        n_bits: int = 64,
        preset: str = "semantic",
        random_state: int | np.random.RandomState | None = 0,
        *,
        train_rows: int | None = None,
        metric: str | None = None,
        components: int | None = None,
        whiten: float | None = None,
        landmarks: int | None = None,
        varsigma: float | None = None,
        sigma: float | None = None,
        hyper_classes: int | None = None,
        block_rows: int | None = None,
        candidates: int | None = None,
        graph_neighbors: int | None = None,
        alpha: float | str | None = None,
        smoothing: float | None = None,
        anchors: int | None = None,
        init: str | None = None,
        lam: float | None = None,
        beta: float | None = None,
        iterations: int | None = None,
        sweeps: int | None = None,
        cells: int | None = None,
        refine_steps: int | None = None,
        detail: float | None = None,
        use_labels: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.n_bits = n_bits
        self.preset = preset
        self.random_state = random_state
        self.train_rows = train_rows
        self.metric = metric
        self.components = components
        self.whiten = whiten
        self.landmarks = landmarks
        self.varsigma = varsigma
        self.sigma = sigma
        self.hyper_classes = hyper_classes
        self.block_rows = block_rows
        self.candidates = candidates
        self.graph_neighbors = graph_neighbors
        self.alpha = alpha
        self.smoothing = smoothing
        self.anchors = anchors
        self.init = init
        self.lam = lam
        self.beta = beta
        self.iterations = iterations
        self.sweeps = sweeps
        self.cells = cells
        self.refine_steps = refine_steps
        self.detail = detail
        self.use_labels = use_labels
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from X, of shape (n, d), with at least 10 rows that differ.

        y is ignored without `use_labels`. It has a label for each row, where -1, None or NaN is none; or it
        is an (n, classes) matrix of 0 and 1.
        """
        given = self.get_params()
        bits, seed, n_jobs = given.pop("n_bits"), given.pop("random_state"), given.pop("n_jobs")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        settings = Settings.of(bits=bits, seed=seed, **given)
        rows = validate_data(self, as_numbers(X), ensure_all_finite=False, ensure_min_samples=MIN_ROWS)
        check_finite("X", rows)
        labels = None
        if settings.use_labels:
            labels = None if y is None else checked_labels("y", y, len(rows))
            check_classes("y", None if labels is None else [labels])
        try:
            job = train_in_memory(rows, settings, n_jobs, labels)
        except NoVariationError as error:
            raise InputError(f"X, with {rows.shape[1]} feature(s): {error}") from None
        self.model_ = replace(trained_model(job), column_names=tuple(getattr(self, "feature_names_in_", ())))
        if settings.compact:
            return self
        self.decision_feature_ = job.summaries[DecisionSummary].feature
        self.feature_weights_ = np.array(job.summaries[DecisionSummary].weights)
        self.hyper_class_sizes_ = np.array(job.summaries[PartitionSummary].class_sizes)
        self.objective_ = job.summaries[AlternateSummary].objective
        self.n_iter_ = len(self.objective_)
        return self

    def transform(self, X: Any) -> Codes:
        """The codes of X (n, d): uint8, (n, ceil(n_bits / 8)). One vector of shape (d,) gives one row."""
        check_is_fitted(self)
        X = as_numbers(by_name("X", X, self.model_.column_names))
        if (X.shape if hasattr(X, "shape") else np.asarray(X).shape) == (self.n_features_in_,):
            X = np.asarray(X)[None]
        rows = validate_data(self, X, reset=False, ensure_all_finite=False)
        return self.model_.encode(rows, self.n_jobs)

    @available_if(lambda self: self.preset == "compact")
    def inverse_transform(self, X: Codes) -> Matrix:
        """Under `compact`, the (n, d) vectors that codes decode to. Under cosine they stand for unit rows."""
        check_is_fitted(self)
        assert isinstance(self.model_, CompactModel)
        return self.model_.decode(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags
