"""The names that programs rely on, read off the installed code. Run it on a release to print them as JSON."""

import inspect
import json
from importlib import import_module

import typer

_PUBLIC = {
    "hch_pipeline": ["train", "add", "remove", "vacuum", "search", "index"],
    "hch_storage": ["open_run", "save_model", "load_model"],
    "hch_core": ["HCH", "HCH.fit", "HCH.transform", "HammingIndex", "HammingIndex.search",
                 "HammingIndex.search_radius", "CompactIndex", "CompactIndex.search"],
    "hch_storage.run": ["Run.search", "Run.search_radius", "Run.refresh"],
}  # fmt: skip


def commands():
    """Each command's flags, and its arguments in order."""
    from hch_cli.main import application

    return {
        name: {
            "arguments": [each.name for each in command.params if each.param_type_name == "argument"],
            "flags": [
                flag
                for each in command.params
                if each.param_type_name == "option"
                for flag in (*each.opts, *each.secondary_opts)
            ],
        }
        for name, command in typer.main.get_command(application()).commands.items()
    }


def _parameters(signature):
    """Those that may be given by position, in order, and all that may be given by name."""
    named = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    return {
        "arguments": [each.name for each in named if each.kind == each.POSITIONAL_OR_KEYWORD],
        "flags": [each.name for each in named if each.kind == each.KEYWORD_ONLY],
    }


def functions():
    from hch_flows.parameters import SIGNATURE
    from hch_flows.searching import search

    found = {"flow": _parameters(SIGNATURE), "search flow": _parameters(inspect.signature(search.fn))}
    for module, names in _PUBLIC.items():
        for name in names:
            owner, _, member = name.partition(".")
            function = getattr(import_module(module), owner)
            found[name] = _parameters(inspect.signature(getattr(function, member) if member else function))
    return found


if __name__ == "__main__":
    print(json.dumps({"commands": commands(), "functions": functions()}))
