"""Noticing that the files of an open run have been replaced."""

from contextlib import suppress

from hch_core.errors import ReplacedError
from hch_storage.folder.record import RECORD, Record
from hch_storage.objects.location import Location


class Watch:
    """Whether a folder still holds a run where its record said. On a disk, that mostly takes one `stat`."""

    def __init__(self, folder: Location, record: Record) -> None:
        self._folder, self._run = folder, (record.id, record.folder)
        self._path, self._seen = (folder / RECORD).local, tuple[int, ...]()

    def check(self) -> None:
        stamp = tuple[int, ...]()
        with suppress(OSError):
            if self._path:
                status = self._path.stat()
                stamp = status.st_ino, status.st_mtime_ns, status.st_size
        if not stamp or stamp != self._seen:
            now = Record.read(self._folder)
            if now is None or (now.id, now.folder) != self._run:
                raise ReplacedError(
                    f"{self._folder}: the run was replaced or removed since it was opened. Open it again."
                )
            self._seen = stamp
