import subprocess
import sys
from importlib import metadata

import pytest

import hch
import hch_core
import hch_pipeline
import hch_storage


def test_one_import_gives_the_names_of_the_three_packages():
    for package in (hch_core, hch_storage, hch_pipeline):
        for name in package.__all__:
            assert name in dir(hch)
            assert getattr(hch, name) is getattr(package, name)
    assert hch.__version__ == metadata.version("hch")
    with pytest.raises(AttributeError, match="no attribute 'trian'"):
        _ = hch.trian


@pytest.mark.slow
def test_a_part_is_loaded_only_when_it_is_used():
    script = "import hch, sys; print(*sys.modules); hch.open_run; print(*sys.modules)"
    at_first, later = (
        set(line.split())
        for line in subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    )
    assert "numpy" not in at_first
    assert not {"sklearn", "distributed", "prefect", "langchain_core"} & later
