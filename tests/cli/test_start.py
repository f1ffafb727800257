"""What a new user meets first: the help, and the compiling of kernels."""

import re
from collections import Counter

import pytest
from typer.testing import CliRunner

from hch_cli.main import application
from tests.processes import hch
from tests.released.interface import commands


@pytest.mark.parametrize("command", ["", *commands()])
def test_no_flag_seems_to_take_a_value(command):
    shown = CliRunner().invoke(application(), [*command.split(), "--help"])
    assert "--help" in shown.output
    assert not re.search("<bool>|BOOL", shown.output)


def test_the_help_groups_the_commands():
    assert re.search(
        r"(?s)Keep up to date.*add .*vacuum .*Inspect", CliRunner().invoke(application(), ["--help"]).output
    )


@pytest.mark.slow
def test_each_needed_kernel_compiles_once_among_all_processes_and_the_user_is_told(shards, tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
    flags = "--preset", "neighbors", "--block-rows", 256, "--iterations", 1, "--workers", 2
    first, second = (hch("train", shards.path, "--out", tmp_path / name, *flags, env=env) for name in "ab")
    saved = Counter(re.findall(r"data saved to '(.*?)'", first.stdout))
    assert set(saved.values()) == {1}
    assert first.stderr.count("compiled only once") == 1
    assert "data saved" not in second.stdout
    assert "Compiling" not in second.stderr
    modules = {file.name.partition(".")[0] for file in (tmp_path / "cache").rglob("*.nbc")}
    assert {"nearest", "graph", "scan"} <= modules
    assert not modules & {"contrast", "walks", "beam", "probing", "smoothing"}
