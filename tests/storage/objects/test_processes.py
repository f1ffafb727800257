"""A step of the clock is played by moving the boot time that psutil reads."""

import json
import os
import sys

import psutil
import pytest

from hch_storage.objects import processes
from hch_storage.objects.processes import process_state, this_process

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a boot id")


def step_clock(monkeypatch, seconds):
    before = psutil.Process().create_time()
    booted = psutil.boot_time()
    monkeypatch.setattr(psutil._pslinux, "boot_time", lambda: booted + seconds)
    assert psutil.Process().create_time() == pytest.approx(before + seconds, abs=1)


def as_earlier_releases_wrote():
    return {name: this_process()[name] for name in ("machine", "pid", "started")}


@pytest.mark.parametrize("seconds", [-3600, 5, 3600])
def test_a_process_outlives_a_step_of_the_clock(monkeypatch, seconds):
    named = json.loads(json.dumps(this_process()))
    step_clock(monkeypatch, seconds)
    assert process_state(named) == "running"


def test_the_ticks_are_those_that_psutil_counts():
    ticks = int(this_process()["boot_start"].rpartition("/")[2])
    since_boot = psutil.Process().create_time() - psutil.boot_time()
    assert ticks / os.sysconf("SC_CLK_TCK") == pytest.approx(since_boot, abs=1)


def test_a_process_of_an_earlier_boot_is_gone_though_its_number_and_ticks_recur(tmp_path, monkeypatch):
    named = this_process()
    (tmp_path / "boot_id").write_text("another\n")
    monkeypatch.setattr(processes, "_BOOT_ID", tmp_path / "boot_id")
    assert process_state(named) == "gone"


def test_a_process_whose_number_another_has_taken_is_gone():
    assert process_state(this_process() | {"pid": 1}) == "gone"


def test_the_name_that_an_earlier_release_wrote_is_understood():
    named = as_earlier_releases_wrote()
    assert process_state(named) == "running"
    assert process_state(named | {"pid": 2**22 + 1}) == "gone"  # above Linux's limit
    assert process_state(named | {"machine": "another"}) == "unknown"


def test_a_step_of_the_clock_does_not_end_a_process_of_an_earlier_release(monkeypatch):
    named = as_earlier_releases_wrote()
    step_clock(monkeypatch, 3600)
    assert process_state(named) == "unknown"


def test_a_system_without_a_boot_id_goes_by_the_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "_BOOT_ID", tmp_path / "absent")
    assert process_state(this_process()) == "running"
