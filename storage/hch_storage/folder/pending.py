"""sync.json: the fragment that a large sync has stored so far. The same sync goes on from there."""

from contextlib import suppress

from hch_core.errors import InputError
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.manifest import StoredFile
from hch_storage.folder.names import PENDING_SYNC
from hch_storage.objects.formats import Format
from hch_storage.objects.location import Location

_FORMAT = Format("hch-sync", "the note of an unfinished sync")


def note_pending(root: Location, key: str, file: StoredFile) -> None:
    """`key` stands for all that decides the fragment."""
    _FORMAT.write(root / PENDING_SYNC, {"key": key, "file": file})


def pending_fragment(root: Location, key: str) -> Fragment | None:
    with suppress(InputError):  # then the work is done again
        if (note := _FORMAT.read(root / PENDING_SYNC)) and note["key"] == key:
            return Fragment.read(root, StoredFile(*note["file"]))
    return None


def pending_paths(root: Location) -> set[str]:
    with suppress(InputError):
        if note := _FORMAT.read(root / PENDING_SYNC):
            file = StoredFile(*note["file"])
            return {file.path, *file.refers_to}
    return set()
