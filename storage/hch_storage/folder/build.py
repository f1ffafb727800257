"""The folder of a training: starting and resuming it. The run has its old version until that is published."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from hch_core.errors import DamageError, InputError
from hch_core.method.normalizing import NoVariationError
from hch_storage.folder.finding import kept_versions, latest_version
from hch_storage.folder.loading import as_trained
from hch_storage.folder.manifest import version_numbers
from hch_storage.folder.names import FRAGMENTS, LATEST, RECORD, SCRATCH
from hch_storage.folder.older import older_latest
from hch_storage.folder.publishing import writing
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record, has_versions, mark_as_versioned
from hch_storage.folder.removal import ARRAY, DATASET, TRAINING
from hch_storage.folder.requests import differences
from hch_storage.folder.scratch import remove_workspaces
from hch_storage.folder.trainings import TrainingFolder, next_training_name, read_trainings, training_names
from hch_storage.objects.claim import TRAINING_CLAIM, claim, lasting_names
from hch_storage.objects.layout import remove_own
from hch_storage.objects.location import Location

TRAINING_PATIENCE = 10  # seconds that a training waits for another to end


@dataclass
class Build:
    """A training in a folder that is claimed for it. Others may add and remove rows meanwhile."""

    root: Location
    name: str
    record: Record
    check_claim: Callable[[], None]
    is_published: bool = False  # then there is nothing left to do

    @property
    def path(self) -> Location:
        return self.root / self.name

    @property
    def scratch(self) -> Location:
        """Named by the record, so that a straggling task of an abandoned training cannot write into it."""
        return self.path / SCRATCH / self.record.id

    @property
    def reader(self) -> RunReader:
        return as_trained(self.root, self.name, self.record)

    def commit(self) -> None:
        self.check_claim()
        self.record.write(self.path / RECORD)

    def finish(self) -> None:
        """Clear away scratch data, and the half-written files of processes that were killed."""
        if not self.record.complete:
            self.record.complete = True
            self.commit()
        remove_workspaces(self.path / SCRATCH, self.record.id)
        if not self.record.keeps_vectors:
            remove_own(self.root / self.record.data, {"vectors": ARRAY})
        if self.root.local:
            remove_own(self.path, TRAINING, only_partial=True)
            remove_own(self.root / self.record.data, DATASET, only_partial=True)


@contextmanager
def claimed_for_training(root: Location) -> Iterator[Callable[[], None]]:
    """One training at a time. A folder that was made for it goes again if it stays empty."""
    existed = root.exists()
    if existed and not root.is_folder():
        raise InputError(f"{root}: is a file, not a run folder. Choose another --out.")
    try:
        with claim(root, TRAINING_PATIENCE, TRAINING_CLAIM) as check_claim:
            yield check_claim
    finally:
        if not existed:
            root.remove_if_empty()


@contextmanager
def building(root: Location, fresh: Record, overwrite: bool) -> Iterator[Build]:
    """Claim the folder for the request of `fresh`, as `hch train` does."""
    names = lasting_names(root, RECORD) if root.is_folder() else []
    if names and not {RECORD, LATEST} & set(names):
        raise InputError(
            f"{root}: holds other things than a run, such as {names[0]}. Choose a new or empty folder."
        )
    with claimed_for_training(root) as check_claim:
        is_new = not lasting_names(root, RECORD)
        chosen = begun(root, fresh, check_claim) if is_new else _chosen(root, fresh, overwrite, check_claim)
        with watched(chosen) as build:
            yield build


@contextmanager
def watched(build: Build) -> Iterator[Build]:
    """If the input proves bad, what was begun is removed again. Damage is noted, for the next try."""
    try:
        yield build
    except DamageError:
        if not build.record.complete:
            build.record.damaged = True
            build.commit()
        raise
    except InputError as error:
        if not build.record.stages or isinstance(error, NoVariationError):
            _discard(build.root, TrainingFolder(build.name, build.record))
            if has_versions(build.root) and not (version_numbers(build.root) or training_names(build.root)):
                (build.root / RECORD).remove_file()
        raise


def begun(root: Location, fresh: Record, check_claim: Callable[[], None]) -> Build:
    """A new training. Where an earlier one has stored the same rows, it names those."""
    with writing(root):  # so that they are not collected meanwhile
        if not _has_older_version(root):
            mark_as_versioned(root)
        records = [each.record for each in read_trainings(root) if "ingest" in each.record.stages]
        same_rows = [each.data for each in records if each.rows_key == fresh.rows_key]
        may_share = same_rows and not fresh.request["options"].get("no_vectors")  # else it deletes them
        data = same_rows[0] if may_share else own_data(fresh)
        record = replace(fresh, data=data, after=max(version_numbers(root), default=0))
        build = Build(root, next_training_name(root), record, check_claim)
        build.commit()
    return build


def own_data(record: Record) -> str:
    """The path of the rows that a training ingests itself."""
    return f"{FRAGMENTS}/{record.part_name}"


def can_resume(root: Location, begun_one: Record, fresh: Record) -> bool:
    """The stages of two releases are never mixed."""
    if begun_one.code != fresh.code:
        logging.getLogger("hch").warning(
            f"{root}: another version of hch began the unfinished run there, so it starts afresh"
        )
    return begun_one.code == fresh.code


def _has_older_version(root: Location) -> bool:
    with suppress(DamageError):
        return not has_versions(root) and bool((older := older_latest(root)) and older.record.complete)
    return False


def _chosen(root: Location, fresh: Record, overwrite: bool, check_claim: Callable[[], None]) -> Build:
    try:
        latest = latest_version(root)
        published = {manifest.training for manifest in kept_versions(root)}
        unpublished = [each for each in read_trainings(root) if each.name not in published]
    except DamageError:
        if not overwrite:
            raise
        return begun(root, fresh, check_claim)
    if latest and not overwrite and latest.record.complete:
        _check_same_request(root, latest.record, fresh)
        return Build(root, latest.manifest.training, latest.record, check_claim, is_published=True)
    if not overwrite and (latest or unpublished):
        _check_same_request(root, (latest or unpublished[0]).record, fresh)
    if latest and not latest.record.complete:  # of format 3 or older
        can_resume(root, latest.record, fresh)
    for name, record in unpublished:
        is_alike = not differences(record.request, fresh.request) and not (overwrite and record.damaged)
        if is_alike and record.stages and can_resume(root, record, fresh):
            return Build(root, name, replace(record, damaged=False), check_claim)
    is_series = latest and latest.manifest.is_series  # where `keep` sees to them
    for training in [] if is_series else unpublished:
        _discard(root, training)
    return begun(root, fresh, check_claim)


def _check_same_request(root: Location, present: Record, fresh: Record) -> None:
    if changes := differences(present.request, fresh.request):
        raise InputError(
            f"{root}: holds a run with other settings or input: {'; '.join(changes)}. "
            "Choose another --out, or pass --overwrite to replace it (in Python, overwrite=True)."
        )


def _discard(root: Location, training: TrainingFolder) -> None:
    """One that was never published. Its rows go too, unless another training shares them."""
    path, record = root / training.name, training.record
    (path / RECORD).remove_file()
    remove_workspaces(path / SCRATCH, record.id)
    remove_own(path, TRAINING)
    path.remove_if_empty()
    if record.data == own_data(record) and all(
        each.record.data != record.data for each in read_trainings(root)
    ):
        remove_own(root / FRAGMENTS, {record.part_name: DATASET})
        (root / FRAGMENTS).remove_if_empty()
