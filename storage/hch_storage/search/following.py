"""The version of a run that is open, and moving on to the latest."""

from collections.abc import Callable

from hch_core.errors import DamageError, InputError
from hch_core.lazy import ForkSafeLock
from hch_core.numerics.threads import Result
from hch_storage.folder.reader import RunReader
from hch_storage.folder.series import latest
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.search.open_run import OpenRun, ReplacedError
from hch_storage.search.searcher import Searcher

_TRIES = 5  # a version may be removed while it is being opened


class Follower:
    """Threads may share it. A call sees one version from its start to its end."""

    def __init__(self, reader: RunReader, place: Location) -> None:
        self.place = place  # a run's folder, or that of a series
        self.current = OpenRun(reader)
        self._reported = reader
        self._is_series = place != reader.folder
        self._follows = False  # until its first refresh, a replaced run is an error
        self._lock = ForkSafeLock()

    def call(self, work: Callable[[Searcher], Result], check_first: bool = False) -> tuple[OpenRun, Result]:
        """The version that did the `work`, and its result."""
        for _ in range(_TRIES):
            run = self.current
            try:
                return run, run.call(work, check_first)
            except (ReplacedError, DamageError):  # a version that is being removed looks damaged
                if self._follows or self._is_series:
                    with self._lock:
                        self._move_on()
                if self.current is run:
                    raise
        return (run := self.current), run.call(work, check_first)

    def refresh(self) -> bool:
        """Whether the run is another than it was at the last refresh."""
        self._follows = True
        with self._lock, storage_faults(self.place):
            self._move_on()
            before, self._reported = self._reported, self.current.reader
            return before != self._reported

    def _move_on(self) -> None:
        for tries_left in reversed(range(_TRIES)):
            try:
                if (reader := self._latest()) != self.current.reader:
                    self.current = self.current.succeeded_by(reader)
                return
            except InputError:
                if not tries_left:
                    raise

    def _latest(self) -> RunReader:
        return RunReader.open((self._is_series and latest(self.place)) or self.place)
