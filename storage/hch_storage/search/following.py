"""The version of a run that is open, and moving on to the latest."""

from collections.abc import Callable

from hch_core.errors import DamageError, InputError
from hch_core.lazy import ForkSafeLock
from hch_core.numerics.threads import Result
from hch_storage.folder.finding import is_kept, open_reader, removed_meanwhile
from hch_storage.folder.reader import RunReader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.search.searcher import Searcher


class Follower:
    """Threads may share it. A call sees one version from its start to its end."""

    def __init__(self, reader: RunReader, place: Location, is_pinned: bool = False) -> None:
        self.place = place  # as the user named it
        self.current = Searcher(reader)
        self.is_pinned = is_pinned  # to the version that was asked for, until a refresh
        self._reported = reader.manifest.id
        self._follows = place != reader.folder and not is_pinned  # a series does from the start
        self._lock = ForkSafeLock()

    def call(self, work: Callable[[Searcher], Result]) -> tuple[Searcher, Result]:
        """The version that did the `work`, and its result."""
        while True:
            searcher = self.current
            try:
                return searcher, work(searcher)
            except DamageError:  # which is how a version that is being removed looks
                if not self._leave(searcher):
                    raise

    def refresh(self) -> bool:
        """Whether the run is another than it was at the last refresh."""
        with self._lock, storage_faults(self.place):
            while (latest := self._latest()).manifest.id != self.current.reader.manifest.id:
                try:
                    self.current = self.current.successor(latest)
                    break
                except DamageError:
                    if is_kept(latest):
                        raise
            self._follows, self.is_pinned = True, False
            before, self._reported = self._reported, self.current.reader.manifest.id
            return before != self._reported

    def _leave(self, searcher: Searcher) -> bool:
        """Move to the latest version, if this run follows it or it has the same rows. Else tell why not."""
        with self._lock:
            if self.current is not searcher:
                return True
            old = searcher.reader
            try:
                latest = self._latest()
            except InputError:
                latest = old
            is_as_good = self._follows or latest.manifest.content == old.manifest.content
            if latest.manifest.id != old.manifest.id and is_as_good and not self.is_pinned:
                self.current = Searcher(latest)
                return True
            if not is_kept(old):
                raise removed_meanwhile(old)
            return False

    def _latest(self) -> RunReader:
        return open_reader(self.place, known=None if self.is_pinned else self.current.reader)
