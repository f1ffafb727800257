"""The one way to change a run: store new files, and then create the next manifest, which names them."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from hch_core.errors import DamageError, InputError, ResourceError
from hch_storage.folder.collecting import collect
from hch_storage.folder.copies import update_copies
from hch_storage.folder.finding import (
    checked,
    find_reader,
    latest_version,
    open_reader,
    root_of,
    warn_if_pointer_differs,
)
from hch_storage.folder.loading import loaded, saved
from hch_storage.folder.manifest import Step, new_id, timestamp, version_numbers
from hch_storage.folder.names import ASIDE, LATEST, RECORD, UNSETTLED, part_name
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import has_versions, mark_as_versioned
from hch_storage.folder.upgrading import upgrade
from hch_storage.objects.claim import claim
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location

PATIENCE = 60  # seconds that a writer waits for its turn
_REMEMBERED_RUNS = 4
_log = logging.getLogger("hch")

# The version that this process last saw of each run that it has changed, with its model and index of ids.
_last_seen: dict[Location, RunReader] = {}


class Change:
    """A writer's turn at a run."""

    def __init__(self, root: Location, check_claim: Callable[[], None]) -> None:
        self.root, self._check_claim = root, check_claim
        self._latest: RunReader | None = None
        self._made: list[Location] = []
        self._must_settle = self._is_marked = (root / UNSETTLED).exists()
        self._is_in_doubt = False  # whether a commit was sent, and no answer came
        self._has_added = False

    def latest(self) -> RunReader | None:
        """None where nothing has been published."""
        if not self._latest:
            self._saw(latest_version(self.root, _last_seen.get(self.root)))
        return self._latest

    def base(self) -> RunReader:
        """The latest version, to make the next from. An older run gets its manifests now."""
        latest = self.latest()
        assert latest
        if latest.record.older:
            self.unsettle()
            self._saw(latest := upgrade(self.root, self._check_claim))
        return latest

    def new_file(self, folder: str, suffix: str) -> Location:
        """An unused name, which is removed again unless the published version needs it."""
        self._made.append(location := self.root / f"{folder}/{part_name(self._next_number())}{suffix}")
        return location

    def new_folder(self, folder: str) -> Location:
        """Likewise. It may grow large, so the next writer is to remove it if this one is killed."""
        self._mark()
        return self.new_file(folder, "")

    def spare(self, paths: Collection[str]) -> None:
        """These new files stay, though no version needs them yet. A later collection sees to them."""
        self._made = [each for each in self._made if each.path_from(self.root) not in paths]

    def unsettle(self) -> None:
        """Have the copies brought up to date and unneeded files deleted, by this writer or the next."""
        self._check_claim()
        self._mark()
        self._must_settle = True

    def publish(self, reader: RunReader, step: Step) -> RunReader:
        """Make this the latest version. Whenever it is stopped, the run is the old version or the new."""
        before = self._latest
        if not before or before.manifest.numbering != reader.manifest.numbering:
            self.unsettle()
        is_series = reader.manifest.is_series or bool(before and before.manifest.is_series)
        facts = {"version": self._next_number(), "id": new_id(), "time": timestamp()}
        if before and not step.restores:  # what is published after all is no longer rejected
            own = reader.source_contents, reader.manifest.training
            reader = reader.with_facts(
                rejected=tuple(each for each in before.manifest.rejected if each not in own)
            )
        reader = saved(reader, self.new_file).with_facts(**facts, step=step, is_series=is_series)
        self._check_claim()
        self._is_in_doubt = True
        reader.manifest.create(self.root)
        self._saw(reader)
        self._is_in_doubt, self._has_added = False, bool(step.added)
        return reader

    def end(self) -> None:
        """Clear up. Once rows are added, a fault here must not make the user add them again."""
        try:
            with storage_faults(self.root):
                if not self._is_in_doubt:
                    self._clear_up()
        except (InputError, ResourceError) as error:
            if not self._has_added:
                raise
            _log.warning(f"{self.root}: the rows are added, and the next writer will clear up. {error}")

    def _clear_up(self) -> None:
        needed = self._latest.manifest.paths if self._latest else set()
        for location in self._made:
            if location.path_from(self.root) not in needed:
                location.remove()
                location.sibling("").remove_if_empty()
        if self._must_settle and has_versions(self.root):
            self._check_claim()
            with suppress(DamageError):  # `hch verify` tells of that
                if latest := self.latest():
                    update_copies(latest)
            collect(self.root)
        if self._is_marked:
            (self.root / UNSETTLED).remove_file()

    def _next_number(self) -> int:
        if self._latest:
            return self._latest.manifest.version + 1
        return max(version_numbers(self.root), default=0) + 1  # the latest may be damaged

    def _mark(self) -> None:
        if not self._is_marked:
            (self.root / UNSETTLED).write(b"A writer is at work here, or was interrupted.\n")
            self._is_marked = True

    def _saw(self, latest: RunReader | None) -> None:
        self._latest = latest
        _last_seen.pop(self.root, None)
        if latest:
            _last_seen[self.root] = latest
        for root in list(_last_seen)[:-_REMEMBERED_RUNS]:
            _last_seen.pop(root, None)


@contextmanager
def writing(root: Location, patience: float | None = None) -> Iterator[Change]:
    """Wait for a turn at the folder, which need hold no version yet."""
    with storage_faults(root), claim(root, PATIENCE if patience is None else patience) as check_claim:
        change = Change(root, check_claim)
        try:
            yield change
        except BaseException:
            with suppress(InputError, ResourceError):  # the first fault is the one to tell
                change.end()
            raise
        change.end()


@contextmanager
def changing(run: Location) -> Iterator[tuple[Change, RunReader]]:
    """A turn at the trained run that a user names, and its latest version."""
    run = run.absolute()
    with storage_faults(run):
        root = root_of(run)
        if run != root or not ((root / RECORD).exists() or (root / LATEST).exists()):
            open_reader(run)  # what is no run is refused, and not claimed
    with writing(root) as change:
        latest = change.latest()
        if run == root or (latest and latest.manifest.training == run.name):
            latest = checked(latest or find_reader(root))
            warn_if_pointer_differs(latest)
            yield change, latest
            return
        aside = _set_aside(change, run)
    _log.warning(
        f"{run}: is not the latest of its series, so this change reaches no later version. "
        f"For that, make it in {root}."
    )
    with changing(aside) as turn:
        yield turn


def _set_aside(change: Change, training: Location) -> Location:
    """Versions never change. So an earlier training that is to be changed becomes a run of its own."""
    aside = training / ASIDE
    if not has_versions(aside):
        if change.latest():
            change.base()
        manifest = saved(find_reader(training), change.new_file).manifest
        aside.remove()  # of a try that was cut off
        for path in manifest.paths:
            (change.root / path).copy_to(aside / path)
        manifest = replace(manifest, version=1, time=timestamp(), step=Step("train"), is_series=False)
        manifest.create(aside)
        update_copies(loaded(aside, manifest))
        mark_as_versioned(aside)
    return aside
