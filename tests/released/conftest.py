import shutil
from pathlib import Path

import pandas as pd
import pytest

RELEASED = Path(__file__).parent


@pytest.fixture(scope="session")
def table():
    return pd.read_csv(RELEASED / "rows.csv")


@pytest.fixture(params=["v1", "v2", "v3"])
def release(request, tmp_path, monkeypatch):
    """A copy of what a release stored, with its source, as the working directory."""
    folder = shutil.copytree(RELEASED / request.param, tmp_path / request.param)
    shutil.copy(RELEASED / "rows.csv", folder)
    monkeypatch.chdir(folder)
    return folder


def only(version):
    return pytest.mark.parametrize("release", [version], indirect=True)
