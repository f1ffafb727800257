import pytest

from hch_core.settings import Settings
from hch_pipeline.options import Request


@pytest.mark.parametrize("name", ["smoothing", "refine_steps", "iterations"])
def test_false_switches_a_setting_off_as_zero_does(name):
    request = Request.of("digits", "run", **{name: False})
    assert getattr(Settings.of(**request.method), name) == 0
