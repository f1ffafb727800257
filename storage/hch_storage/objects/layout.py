"""Removing what HCH wrote in a folder, and nothing that a user put beside it."""

import re
from collections.abc import Mapping
from typing import TypeAlias

from hch_storage.objects.location import Location, finished_name

# Patterns of the names that HCH gives: None for a file, and for a folder the layout within it.
Layout: TypeAlias = Mapping[str, "Layout | None"]


def files(*names: str) -> dict[str, None]:
    """The layout of files with exactly these names."""
    return dict.fromkeys(map(re.escape, names))


def remove_own(folder: Location, layout: Layout, only_partial: bool = False) -> None:
    """Remove what `layout` describes, whole or half-written, in its order. Links are never followed."""
    names = folder.names()
    for pattern, within in layout.items():
        for name in names:
            entry = folder / name
            if not re.fullmatch(pattern, finished_name(name) if within is None else name):
                continue
            if within is not None and not (entry.local and entry.local.is_symlink()):
                remove_own(entry, within, only_partial)
                entry.remove_if_empty()
            elif not only_partial or finished_name(name) != name:
                entry.remove_file()
