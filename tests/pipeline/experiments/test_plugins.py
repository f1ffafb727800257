import itertools
import json
import sys
import time
from types import SimpleNamespace

import pytest
from numba.core.compiler_lock import global_compiler_lock

from hch_core import InputError
from hch_pipeline.experiments.compare import Comparison
from hch_pipeline.experiments.stopwatch import timed
from hch_pipeline.progress import Progress
from tests.pipeline.operations.conftest import without_cluster
from tests.processes import hch

NAMES = (f"method{number}" for number in itertools.count())
CODE = """
import os
import numpy as np
from {name}_helper import SHIFT

class Signs:
    def __init__(self, n_bits, random_state=None, gain=1):
        self.n_bits, self.seed, self.gain = n_bits, random_state, gain

    def fit(self, X, y=None):
        print("fitting")
        with open("calls.txt", "a") as log:
            log.write(f"{{self.n_bits}} {{self.seed}} {{self.gain!r}} {{y is not None}}\\n")

    def transform(self, X):
        return X[:, SHIFT : SHIFT + self.n_bits]

class Packed(Signs):
    def transform(self, X):
        return np.packbits(super().transform(X) > 0, axis=1)

class Quantiser(Signs):
    def fit(self, X):
        self.centres = X[:256].copy()

    def transform(self, X):
        nearest = np.square(X[:, None] - self.centres).sum(axis=2).argmin(axis=1)
        return nearest.astype(np.uint8)[:, None]

    def inverse_transform(self, codes):
        return self.centres[codes[:, 0]]

class Unpacked(Quantiser):
    def transform(self, X):
        return 2.0 * np.unpackbits(super().transform(X), axis=1) - 1

    def inverse_transform(self, signs):
        assert set(signs.ravel()) == {{-1, 1}}
        return super().inverse_transform(np.packbits(signs > 0, axis=1))

class Wide(Signs):
    def transform(self, X):
        return X

class Fussy(Signs):
    def fit(self, X):
        assert self.n_bits > 8, "too few bits"

class Crashing(Signs):
    def fit(self, X):
        os._exit(1)

class Bitless(Signs):
    def __init__(self):
        pass
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / f"{(name := next(NAMES))}.py").write_text(CODE.format(name=name))
    (tmp_path / f"{name}_helper.py").write_text("SHIFT = 20")
    return name


def compared(*methods, bits="16"):
    with without_cluster():
        return Comparison.of("digits", "out", methods=",".join(methods), bits=bits, seeds=1).run(Progress())[
            "cells"
        ]


def calls(tmp_path):
    return sorted((tmp_path / "calls.txt").read_text().splitlines())


def test_a_class_gets_bits_seed_and_settings_and_labels_only_when_asked(module, tmp_path):
    plain, packed, taught = compared(
        f"{module}.Signs:gain=0.5", f"{module}.Packed", f"{module}.Signs:use_labels=true"
    )
    assert calls(tmp_path) == ["16 0 0.5 False", "16 0 1 False", "16 0 1 True"]
    assert plain["map"] == packed["map"] > 0.2
    assert (plain["supervised"], taught["supervised"]) == (False, True)


def test_results_are_reused_until_its_code_or_a_helpers_changes(module, tmp_path):
    (first,), (again,) = compared(f"{module}.Signs"), compared(f"{module}.Signs")
    assert (first, len(calls(tmp_path))) == (again, 1)
    (tmp_path / f"{module}_helper.py").write_text("SHIFT = 40")
    assert compared(f"{module}.Signs")[0]["map"] != first["map"]


def test_a_failure_is_told_in_its_cell_and_the_others_finish(module, tmp_path):
    cells = compared(f"{module}.Wide", f"{module}.Fussy", "lsh", bits="8,16")
    assert [cell["map"] is None for cell in cells] == [True, True, True, False, False, False]
    assert "of shape (1797, 8)" in cells[0]["error"]
    assert cells[2]["error"] == "fit raised AssertionError: too few bits"
    assert "too few bits" in (tmp_path / "out" / "report.html").read_text()
    assert compared(f"{module}.Wide")[0]["error"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nowhere.Hash", "No module named"),
        ("{}.Absent", "no attribute"),
        ("{}.Bitless", "n_bits"),
        ("{}.np", "no class"),
    ],
)
def test_what_is_no_method_is_refused_at_once(module, name, message):
    with pytest.raises(InputError, match=message):
        compared(name.format(module))


@pytest.mark.slow
def test_on_dask_even_a_crash_spares_the_others(module):
    methods = f"{module}.Crashing,{module}.Signs,hch,hch:use_labels=true"
    done = hch("compare", "digits", "--out=out", "--methods", methods, "--bits=16", "--seeds=1", "--json")
    crashed, signs, plain, taught = json.loads(done.stdout)
    assert "ended its worker" in crashed["error"]
    assert signs["map"] < plain["map"] < taught["map"]


def test_a_quantiser_is_ranked_by_its_decoder_and_a_projection_by_its_bits(module):
    """The quantiser's bits number its centres, so their Hamming distance tells next to nothing."""
    packed, unpacked, pca = compared(
        f"{module}.Quantiser", f"{module}.Unpacked", "sklearn.decomposition.PCA", bits="8"
    )
    assert [cell["ranked_by"] for cell in (packed, unpacked, pca)] == ["decoder", "decoder", "hamming"]
    assert packed["recall"] == unpacked["recall"] > 0.9


def test_compiling_is_not_timed(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    monkeypatch.setattr("numba.core.event.timer", lambda: clock.now)

    def train():
        with global_compiler_lock:
            clock.now += 30
        clock.now += 2

    assert timed(train) == (None, 2)
