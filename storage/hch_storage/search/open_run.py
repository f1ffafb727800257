"""An open run, which follows its files when a vacuum moves them, or its index is built anew."""

import os
from collections.abc import Callable
from contextlib import suppress

from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import Result
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import RECORD, Record
from hch_storage.search.searcher import Searcher

_REOPENINGS = 3  # a vacuum moves the files twice


class ReplacedError(InputError):
    """The files of an open run are gone."""


class OpenRun:
    """Threads may share it."""

    def __init__(self, reader: RunReader, span: slice | None = None) -> None:
        self._searcher = Searcher(reader, span)
        self._span = span
        self._record_file = str((reader.folder / RECORD).local or "")
        self._unchanged: tuple[Searcher, tuple[int, ...]] | None = None  # with the record file's stamp

    @property
    def reader(self) -> RunReader:
        return self._searcher.reader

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
                if not self._reopen_if_moved(searcher) and not self._reopen_if_indexed(searcher):
                    raise
        return work(self._searcher)

    def succeeded_by(self, reader: RunReader) -> "OpenRun":
        """Another version, with all loaded that this one has needed."""
        successor = OpenRun(reader, self._span)
        successor.call(lambda searcher: searcher.load_as(self._searcher))
        return successor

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
        self._reopen(searcher.reader, new)
        return True

    def _reopen_if_indexed(self, searcher: Searcher) -> bool:
        """Whether `hch index` has put another index in the place of the searcher's."""
        old = searcher.reader
        new = RunReader(old.folder, Record.read(old.folder) or old.record)
        if not (old.index and new.index) or old.index.parts[0].path == new.index.parts[0].path:
            return False
        self._reopen(old, new.record)
        return True

    def _reopen(self, old: RunReader, new: Record | None) -> None:
        if not new or new.content_version != old.record.content_version:
            raise ReplacedError(
                f"{old.folder}: the run was replaced or removed since it was opened. Open it again."
            )
        searcher = Searcher(RunReader(old.folder, new), self._span)
        with suppress(DamageError):  # the files may be moving again
            searcher.attributes.load_as(self._searcher.attributes)
        self._searcher = searcher

    def _stamp(self) -> tuple[int, ...]:
        try:
            status = os.stat(self._record_file)  # noqa: PTH116  (a lone query would notice a Path)
        except OSError:
            return ()
        return status.st_ino, status.st_mtime_ns, status.st_size
