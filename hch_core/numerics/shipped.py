"""Kernels that an image ships, in the folder that HCH_KERNELS names.

They are compiled for x86-64-v3 (AVX2), which nearly every server has. Any other processor compiles its own.
"""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import llvmlite.binding
import numba

_LEVEL = "x86-64-v3"
_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "popcnt", "sse4.2", "ssse3")


def target_shipped_level() -> bool:
    """Have numba compile for that level, unless this processor lacks it, or the user has chosen a target."""
    config = vars(numba.config)
    if config["CPU_NAME"] or config["CPU_FEATURES"] is not None or "NUMBA_ENABLE_AVX" in os.environ:
        return False
    if not all(map(_host_features().get, _FEATURES)):
        return False
    config.update(CPU_NAME=_LEVEL, CPU_FEATURES=",".join(f"+{name}" for name in _FEATURES))
    return True


def adopt_shipped_kernels() -> None:
    """Copy them into NUMBA_CACHE_DIR, since numba reads a cache only where it can write."""
    shipped, cache = os.environ.get("HCH_KERNELS"), os.environ.get("NUMBA_CACHE_DIR")
    if not (shipped and cache and Path(shipped).is_dir() and target_shipped_level()):
        return
    for folder in Path(shipped).iterdir():
        target = Path(cache, folder.name)
        with suppress(OSError):  # another process was first; or else the kernels are compiled as usual
            if not target.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=cache) as staging:
                    shutil.copytree(folder, Path(staging, folder.name)).rename(target)


def _host_features() -> dict[str, bool]:
    with suppress(RuntimeError):
        return llvmlite.binding.get_host_cpu_features()
    return {}
