"""An open run, which follows its files when a vacuum moves them."""

from collections.abc import Callable
from contextlib import suppress

from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import Result
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import RECORD, Record
from hch_storage.search.searcher import Searcher

_REOPENINGS = 3  # a vacuum moves the files twice


class OpenRun:
    """Threads may share it."""

    def __init__(self, reader: RunReader, span: slice | None = None) -> None:
        self._searcher = Searcher(reader, span)
        self._span = span
        self._record_file = (reader.folder / RECORD).local
        self._unchanged: tuple[Searcher, tuple[int, ...]] | None = None  # with the record file's stamp

    def call(self, work: Callable[[Searcher], Result], check_first: bool = False) -> Result:
        """Do `work`, and again on the reopened run if it met files that have moved.

        With `check_first`, even files that are still in memory are not used once the run has replaced them.
        """
        if check_first:
            self._reopen_if_moved(self._searcher)
        for _ in range(_REOPENINGS):
            searcher = self._searcher
            try:
                return work(searcher)
            except DamageError:
                if not self._reopen_if_moved(searcher):
                    raise
        return work(self._searcher)

    def _reopen_if_moved(self, searcher: Searcher) -> bool:
        """On a disk, this mostly takes one `stat`."""
        stamp = self._stamp()
        if stamp and (searcher, stamp) == self._unchanged:
            return False
        folder, old = searcher.reader.folder, searcher.reader.record
        new = Record.read(folder)
        if new and (new.id, new.folder) == (old.id, old.folder):
            self._unchanged = searcher, stamp
            return False
        if not new or new.content_version != old.content_version:
            raise InputError(f"{folder}: the run was replaced or removed since it was opened. Open it again.")
        self._searcher = Searcher(RunReader(folder, new), self._span)
        return True

    def _stamp(self) -> tuple[int, ...]:
        with suppress(OSError):
            if self._record_file:
                status = self._record_file.stat()
                return status.st_ino, status.st_mtime_ns, status.st_size
        return ()
