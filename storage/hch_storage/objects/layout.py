"""Removing what HCH wrote in a folder, and nothing that a user put beside it."""

import re
from collections.abc import Collection, Mapping
from typing import TypeAlias

from hch_storage.objects.location import Location, finished_name

# Patterns of the names that HCH gives: None for a file, and for a folder the layout within it.
Layout: TypeAlias = Mapping[str, "Layout | None"]


def files(*names: str) -> dict[str, None]:
    """The layout of files with exactly these names."""
    return dict.fromkeys(map(re.escape, names))


def remove_own(
    folder: Location, layout: Layout, only_partial: bool = False, spared: Collection[Location] = ()
) -> None:
    """Remove what `layout` describes, whole or half-written, in its order. Links are never followed.

    The files and folders that are `spared` stay, with all that they hold.
    """
    entries = {name: entry for name in folder.names() if (entry := folder / name) not in spared}
    for pattern, within in layout.items():
        for name, entry in entries.items():
            if not re.fullmatch(pattern, finished_name(name) if within is None else name):
                continue
            if within is not None and not (entry.local and entry.local.is_symlink()):
                remove_own(entry, within, only_partial, spared)
                entry.remove_if_empty()
            elif not only_partial or finished_name(name) != name:
                entry.remove_file()
