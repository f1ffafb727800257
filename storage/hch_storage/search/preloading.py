"""Asking a store for all the small files that a first search needs at once, and not one after another."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from hch_core.errors import InputError
from hch_core.numerics.threads import on_threads
from hch_storage.folder.grouped import GroupedCodes
from hch_storage.folder.reader import RunReader


def preload(reader: RunReader) -> None:
    """Each is kept by the attribute that reads it."""
    wanted: list[tuple[object, str]] = [(reader.training, "model")]
    if reader.index:
        wanted += [(reader.index.first_part, "routed"), (reader.index.first_part, "directory")]
    if isinstance(fine := reader.fragments[0].fine, GroupedCodes):
        wanted += [(reader.training, "fine_coder"), (fine, "directory")]
    list(on_threads(len(wanted))(_try, [partial(getattr, *each) for each in wanted]))


def _try(read: Callable[[], object]) -> None:
    with suppress(InputError):  # whoever needs the file meets the fault again, and tells of it
        read()
