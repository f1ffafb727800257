"""The option --types, which names the types of metadata that cannot be guessed. Importing this is quick."""

from collections.abc import Mapping
from typing import Any

from hch_core.errors import InputError

TYPE_NAMES = ("text", "int", "float", "bool", "date", "timestamp", "list")
_OTHER_NAMES = {
    "str": "text",
    "string": "text",
    "integer": "int",
    "double": "float",
    "boolean": "bool",
    "datetime": "timestamp",
}


def declared_types(given: Any) -> dict[str, str]:
    """From text such as "release:text,price:float", a list of such pairs, or a mapping."""
    if isinstance(given, Mapping):
        pairs = [(str(name), getattr(kind, "__name__", str(kind))) for name, kind in given.items()]
    else:
        text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given or "")
        pairs = [item.rpartition(":")[::2] for item in text.split(",") if item.strip()]
    types: dict[str, str] = {}
    for name, spelled in pairs:
        name, kind = name.strip(), spelled.strip().lower()
        kind = _OTHER_NAMES.get(kind, kind)
        if not name or kind not in TYPE_NAMES:
            pair = f"{name}:{spelled}" if name else spelled
            raise InputError(
                f"--types has {pair!r}. Give pairs such as release:text,price:float."
                f" The types are: {', '.join(TYPE_NAMES)}."
            )
        if types.setdefault(name, kind) != kind:
            raise InputError(f"--types gives {name} two types. Keep one.")
    return types


def check_kept(types: Mapping[str, str], metadata: tuple[str, ...]) -> None:
    if stray := [name for name in types if name not in metadata]:
        kept = ", ".join(metadata) or "none"
        raise InputError(
            f"--types names {stray[0]!r}, which is not among the columns of --metadata: {kept}."
            " Name it there too when you train, or leave it out."
        )
