"""A user's own method in a comparison: any class with scikit-learn's `fit` and `transform`."""

import ast
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hch_core.arrays import Array, Codes, Matrix
from hch_core.errors import InputError
from hch_core.model.encoder import Encoder
from hch_pipeline.experiments.plugin_code import load_class
from hch_storage.sources.refusals import shown

MAX_ROWS = 100_000
_PROBED_ROWS = 1000
_BITS = ("n_bits", "bits", "nbits", "num_bits", "n_components")
_SEEDS = ("random_state", "seed")


class PluginError(Exception):
    """It fails one cell, and not the comparison."""


@dataclass(frozen=True)
class Plugin:
    name: str
    code: str  # its digest
    arguments: tuple[tuple[str, str], ...]  # as typed
    use_labels: bool
    folder: str = field(compare=False)

    @classmethod
    def of(cls, name: str, arguments: dict[str, str], use_labels: bool) -> "Plugin":
        kind, code = load_class(name, folder := str(Path.cwd()))
        if not set(_BITS) & set(_parameters(kind)):
            raise InputError(f"{name} takes no number of bits. Give its __init__ the parameter n_bits.")
        return cls(name, code, tuple(sorted(arguments.items())), use_labels, folder)

    def fit(self, rows: Matrix, bits: int, seed: int, labels: Array | None) -> "Plugged":
        try:
            kind, code = load_class(self.name, self.folder)
        except InputError as error:
            raise PluginError(f"on the worker, {error}") from None
        if code != self.code:
            raise PluginError("the worker has other code for it. Install the same everywhere.")
        accepted, given = _parameters(kind), {name: _literal(text) for name, text in self.arguments}
        for names, value in ((_BITS, bits), (_SEEDS, seed)):
            given |= dict.fromkeys([name for name in names if name in accepted][:1], value)
        if self.use_labels and "use_labels" in accepted:
            given["use_labels"] = True
        with _its_faults("__init__"):
            method = kind(**given)
        with _its_faults("fit"):
            method.fit(rows) if labels is None else method.fit(rows, _plain(labels))
        return Plugged(method, bits).with_decoder(rows[:_PROBED_ROWS])


@dataclass(frozen=True)
class Plugged(Encoder):
    method: Any
    bits: int
    as_returned: Callable[[Codes], Array] | None = None  # codes as its `inverse_transform` takes them

    def with_decoder(self, rows: Matrix) -> "Plugged":
        """Only a quantiser has one. The `inverse_transform` of a projection needs more than bits."""
        if not hasattr(self.method, "inverse_transform"):
            return self
        values = self._transformed(rows)
        if values.shape[1:] != (self.bits,):
            return replace(self, as_returned=np.asarray)
        if len(levels := np.unique(values)) != 2 or not levels[0] <= 0 < levels[1]:
            return self
        return replace(self, as_returned=lambda codes: levels[np.unpackbits(codes, 1, self.bits, "little")])

    def decode(self, codes: Codes, columns: int) -> Matrix:
        assert self.as_returned
        with _its_faults("inverse_transform"):
            rows = np.asarray(self.method.inverse_transform(self.as_returned(codes)), np.float32)
        if rows.shape != (len(codes), columns) or not np.isfinite(rows).all():
            raise PluginError(
                f"inverse_transform returned shape {rows.shape}, and should return finite numbers of shape"
                f" {(len(codes), columns)}"
            )
        return rows

    def _transformed(self, vectors: Matrix) -> Array:
        with _its_faults("transform"):
            result = self.method.transform(vectors)
            return np.asarray(result.toarray() if hasattr(result, "toarray") else result)

    def encode(self, vectors: Matrix, n_jobs: int | None = None) -> Codes:
        values = self._transformed(vectors)
        unpacked, packed = (len(vectors), self.bits), (len(vectors), -(-self.bits // 8))
        if values.shape == unpacked and values.dtype.kind in "biuf":
            if np.isnan(values).any():
                raise PluginError("transform returned NaN")
            return np.packbits(values > 0, axis=1, bitorder="little")
        if values.shape == packed and values.dtype == np.uint8:
            if (np.bitwise_count(np.bitwise_or.reduce(values))).sum() > self.bits:
                raise PluginError(f"transform returned codes of more than {self.bits} bits")
            return np.ascontiguousarray(values)
        raise PluginError(
            f"transform returned {values.dtype} of shape {values.shape}, and should return numbers of shape "
            f"{unpacked}, or packed uint8 of shape {packed}"
        )


@contextmanager
def _its_faults(step: str) -> Iterator[None]:
    try:
        with redirect_stdout(sys.stderr):  # standard output is for the results
            yield
    except (Exception, SystemExit) as error:
        raise PluginError(f"{step} raised {type(error).__name__}: {shown(str(error), 300)}") from None


def _parameters(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError):
        return text


def _plain(labels: Array) -> Array:
    """scikit-learn does not know NumPy's text of varying length."""
    return labels.astype(object) if labels.dtype.kind == "T" else labels
