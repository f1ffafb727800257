"""numba's cache serves a kernel only while everything compiled into it is unchanged."""

import importlib
import sys
from pathlib import Path

import pytest

from hch_core.numerics import source_digest

FILES = {
    "__init__": "",
    "constants": "STEP = 1\n",
    "unrelated": "NAME = 'a'\n",
    "inner": (
        "from hch_core.numerics.compiled import subkernel\n"
        "from toy_kernels.constants import STEP\n"
        "@subkernel\n"
        "def step(x):\n"
        "    return x + STEP\n"
    ),
    "outer": (
        "from hch_core.numerics.compiled import kernel\n"
        "{imports}\n"
        "@kernel\n"
        "def twice(x):\n"
        "    return 2 * {callee}(x)\n"
    ),
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "toy_kernels").mkdir()
    yield tmp_path / "toy_kernels"
    forget_package()


def write(package, imports="from toy_kernels.inner import step", callee="step"):
    for name, text in FILES.items():
        (package / f"{name}.py").write_text(text.format(imports=imports, callee=callee))


def forget_package():
    for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
        del sys.modules[name]
    for remembered in (source_digest.source_digest, source_digest._source, source_digest._imported_files):
        remembered.cache_clear()


def imported_afresh():
    forget_package()
    return importlib.import_module("toy_kernels.outer").twice


@pytest.mark.parametrize(
    ("imports", "callee"),
    [
        ("from toy_kernels.inner import step", "step"),
        ("from toy_kernels import (\n    inner,\n)", "inner.step"),
        ("import toy_kernels.inner as inner", "inner.step"),
        ("from .inner import step", "step"),
    ],
)
def test_a_kernel_follows_a_constant_two_imports_away(package, imports, callee):
    write(package, imports, callee)
    assert imported_afresh()(10) == 22
    (package / "constants.py").write_text("STEP = 5\n")
    assert imported_afresh()(10) == 30


def test_a_change_to_a_file_that_it_does_not_import_leaves_a_kernel_in_the_cache(package):
    write(package)
    imported_afresh()(10)
    (package / "unrelated.py").write_text("NAME = 'b'\n")
    twice = imported_afresh()
    assert twice(10) == 22
    assert twice.stats.cache_hits


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_cache_that_a_crash_left_empty_is_made_again(package, ending):
    write(package)
    (twice := imported_afresh())(10)
    for file in Path(twice.stats.cache_path).glob(f"outer*.{ending}"):
        file.write_bytes(b"")
    for is_cached in (False, True):
        twice = imported_afresh()
        assert twice(10) == 22
        assert bool(twice.stats.cache_hits) == is_cached


def test_without_numbas_private_names_a_kernel_is_compiled_and_not_kept(package, monkeypatch):
    monkeypatch.delattr("numba.core.caching.Cache._load_overload")
    write(package)
    twice = imported_afresh()
    assert twice(10) == 22
    assert twice.stats.cache_path is None
