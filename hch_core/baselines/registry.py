"""The baselines by name, and the one door through which each is trained.

To add one, write a module whose `learn` returns a `Hasher`, and list it here. Methods centre the rows, and do
not scale them. The same `rng` state gives the same codes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Array, Matrix
from hch_core.baselines import agh, alech, ch, fasth, itq, knnh, lsh, mdsh
from hch_core.baselines.hasher import Hasher
from hch_core.baselines.labels import memberships
from hch_core.errors import InputError


@dataclass(frozen=True)
class Baseline:
    """A hashing method. Its `learn` takes `(rows, bits, rng)`, and class memberships if it is supervised."""

    title: str
    learn: Callable[..., Hasher]
    max_rows: int
    supervised: bool = False

    def fit(self, rows: Matrix, bits: int, rng: np.random.Generator, labels: Array | None = None) -> Hasher:
        """Train on `rows`, or on `max_rows` of them drawn at random.

        `labels` is (n,), of any type, or an (n, classes) boolean matrix. It never reaches an
        unsupervised method.
        """
        if bits < 1:
            raise InputError(f"{self.title} was asked for {bits} bits. Ask for 1 or more.")
        if rows.ndim != 2 or len(rows) < 2 or rows.shape[1] < 1:
            raise InputError(f"{self.title} got an array of shape {rows.shape}. Give it 2 or more vectors.")
        chosen = self._sample(len(rows), rng)
        sample = np.ascontiguousarray(rows[chosen], np.float32)
        if not self.supervised:
            return self.learn(sample, bits, rng)
        if labels is None or len(labels) != len(rows):
            raise InputError(
                f"{self.title} is supervised, and got {0 if labels is None else len(labels):,} labels "
                f"for {len(rows):,} rows. Give one for each row, or leave this method out."
            )
        return self.learn(sample, bits, rng, memberships(np.asarray(labels)[chosen]))

    def _sample(self, count: int, rng: np.random.Generator) -> Array | slice:
        if count <= self.max_rows:
            return slice(None)
        return np.sort(rng.choice(count, self.max_rows, replace=False))


BASELINES: dict[str, Baseline] = {
    "lsh": Baseline("LSH", lsh.learn, max_rows=100_000),
    "itq": Baseline("ITQ", itq.learn, max_rows=100_000),
    "knnh": Baseline("KNNH", knnh.learn, max_rows=60_000),
    "ch": Baseline("CH", ch.learn, max_rows=100_000),
    "mdsh": Baseline("MDSH", mdsh.learn, max_rows=100_000),
    "fasth": Baseline("FastH", fasth.learn, max_rows=10_000, supervised=True),
    "alech": Baseline("ALECH", alech.learn, max_rows=20_000, supervised=True),
    "agh": Baseline("AGH", agh.learn, max_rows=100_000),
}
