"""What programs were written against must keep working. Each release's names are in its two JSON files."""

import json

import pytest

from tests.processes import hch_here
from tests.released import interface

COMMANDS = {
    "info": "info semantic",
    "evaluate": "evaluate semantic",
    "compare": "compare rows.csv --out new --methods semantic,paper,itq --bits 8 --seeds 1 --workers 1",
    "sweep": "sweep rows.csv --queries rows.csv --out new --grid lambda=1,2 --bits 8 --workers 1",
}


def keys(value, path=""):
    """The path of every key in a JSON value."""
    if isinstance(value, dict):
        return {
            key for name, each in value.items() for key in {f"{path}/{name}", *keys(each, f"{path}/{name}")}
        }
    return {key for each in value for key in keys(each, path)} if isinstance(value, list) else set()


@pytest.mark.parametrize("kind", ["commands", "functions"])
def test_released_arguments_keep_their_places_and_flags_their_names(release, kind):
    now = getattr(interface, kind)()
    for name, then in json.loads((release / "interface.json").read_text())[kind].items():
        assert now[name]["arguments"][: len(then["arguments"])] == then["arguments"], name
        assert set(then["flags"]) <= {*now[name]["flags"], *now[name]["arguments"]}, name


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_released_json_keys_are_still_printed(release, command):
    then = json.loads((release / "printed.json").read_text())[command]
    assert keys(then) <= keys(json.loads(hch_here(*COMMANDS[command].split(), "--json").stdout))
