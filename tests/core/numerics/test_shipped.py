import numba
import pytest

from hch_core.numerics import shipped


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "shipped/package").mkdir(parents=True)
    (tmp_path / "shipped/package/kernel.nbc").write_text("code")
    monkeypatch.setenv("HCH_KERNELS", str(tmp_path / "shipped"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    for name in ("CPU_NAME", "CPU_FEATURES"):
        monkeypatch.setattr(numba.config, name, None)
    return tmp_path / "cache"


@pytest.mark.parametrize("has_avx2", [True, False])
def test_only_a_processor_that_can_run_them_takes_the_shipped_kernels(cache, monkeypatch, has_avx2):
    features = dict.fromkeys(shipped._FEATURES, True) | {"avx2": has_avx2}
    monkeypatch.setattr(shipped, "_host_features", lambda: features)
    shipped.adopt_shipped_kernels()
    assert [file.name for file in cache.rglob("*")] == ["package", "kernel.nbc"] * has_avx2
    assert ("x86-64-v3" if has_avx2 else None) == numba.config.CPU_NAME
