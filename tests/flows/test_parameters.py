import inspect
from dataclasses import fields

import pydantic
import pytest

from hch_cli.training import train
from hch_core.settings import PARAMETERS, Settings
from hch_flows.parameters import SIGNATURE
from hch_pipeline.series import Policy


def validated(name, value):
    return pydantic.TypeAdapter(SIGNATURE.parameters[name].annotation).validate_python(value)


def test_the_flow_has_every_option_of_the_command_and_those_of_a_series():
    options = set(inspect.signature(train).parameters) - {"prefect"}
    assert set(SIGNATURE.parameters) == options | {"then_search", "then_dedup", "retrain"} | {
        item.name for item in fields(Policy)
    }


def test_the_flow_s_defaults_are_the_command_s():
    assert Settings.of(**{name: SIGNATURE.parameters[name].default for name in PARAMETERS}) == Settings.of()


@pytest.mark.parametrize("preset", PARAMETERS["preset"].choices)
def test_every_preset_s_values_are_valid_parameters(preset):
    settings = {name: value for name, value in vars(Settings.of(preset=preset)).items() if value is not None}
    assert {name: validated(name, value) for name, value in settings.items()} == settings


@pytest.mark.parametrize(
    ("name", "value"),
    [("bits", 0), ("bits", 4097), ("preset", "best"), ("alpha", 0), ("alpha", "some"), ("keep", 0),
     ("min_map", 1.5), ("min_recall", float("nan")), ("source", ""), ("workers", "many")],
)  # fmt: skip
def test_a_value_out_of_bounds_is_refused(name, value):
    with pytest.raises(pydantic.ValidationError):
        validated(name, value)
