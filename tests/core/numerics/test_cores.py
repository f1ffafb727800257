"""The files are laid out as in the kernel's documentation of cgroups, versions 1 and 2."""

import os

import pytest

from hch_core.numerics import cores
from hch_core.numerics.threads import thread_count

DOCKER_1 = "4:cpuset:/docker/ab\n3:cpu,cpuacct:/docker/ab\n0::/docker/ab\n"


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 16),
        ("0::/\n", {"cpu.max": "6400000 100000\n"}, 16),
        ("0::/\n", {"cpu.max": ""}, 16),
        ("0::/pod/a:b\n", {"pod/a:b/cpu.max": "150000 50000\n"}, 3),
        ("0::/pod/job\n", {"pod/cpu.max": "200000 100000\n", "pod/job/cpu.max": "400000 100000\n"}, 2),
        ("0::/pod/job\n", {"other/cpu.max": "200000 100000\n"}, 16),
        (DOCKER_1, version_1("cpu,cpuacct", 400000), 4),
        (DOCKER_1, version_1("cpuacct,cpu", 400000), 4),
        (DOCKER_1, version_1("cpu,cpuacct", -1), 16),
        ("1:cpu:/job\n0::/\n", version_1("cpu", -1) | version_1("cpu/job", 50000), 1),
        (None, {}, 16),
    ],
)
def test_a_quota_limits_the_default_threads(tmp_path, monkeypatch, membership, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    if membership:
        (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(cores, "_MOUNT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert thread_count(None) == thread_count(-1) == expected
    assert thread_count(32) == 32
