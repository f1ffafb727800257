"""Making a finished training the latest version, and letting older trainings go."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from hch_core.errors import DamageError, InputError, ResourceError
from hch_pipeline.changes.carrying import Carried, carry, warn_of_dropped, with_changes_trained_in
from hch_pipeline.changes.matching import have_other_vectors
from hch_pipeline.changes.replaying import replayed
from hch_pipeline.guards import Comparison, guard
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.progress import log
from hch_storage.folder.collecting import drop_trainings, drop_versions, trainings_by_use
from hch_storage.folder.finding import open_version
from hch_storage.folder.loading import as_trained
from hch_storage.folder.manifest import Step, read_manifest, read_manifests, version_numbers
from hch_storage.folder.names import RECORD
from hch_storage.folder.publishing import Change, writing
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record, has_versions, mark_as_versioned
from hch_storage.folder.trainings import training_names
from hch_storage.objects.claim import TakenError
from hch_storage.objects.location import Location

_PATIENCE = 600  # seconds, for a change to end: a training is too much to lose


class Published(NamedTuple):
    before: RunReader | None  # the version that was the latest, if it was another
    now: RunReader
    carried: Carried = Carried()
    warnings: tuple[str, ...] = ()  # of the guards


@contextmanager
def patient_turn(root: Location) -> Iterator[Change]:
    try:
        with writing(root, _PATIENCE) as change:
            yield change
    except TakenError as error:  # which may pass
        raise ResourceError(str(error)) from None


def publish_training(
    change: Change, name: str, checked: CheckedRequest, keep_changes: bool, is_series: bool = False
) -> Published:
    """No change comes between carrying over the others and the commit."""
    if not (record := Record.read(change.root / name / RECORD)):
        raise ResourceError(f"{change.root / name}: was removed before it was published. Run again.")
    new = as_trained(change.root, name, record, is_series)
    new = new.with_source_files(checked.source_files(new)).with_facts(source_contents=checked.contents)
    old = _version_before(change, keep_changes)
    carried, warnings = Carried(), tuple[str, ...]()
    try:
        if old and old.trained and new.trained:
            are_other = _have_other_vectors(old, new)
            embedding = new.manifest.embedding or (None if are_other else old.manifest.embedding)
            new, carried = _with_changes(
                change, old, new.with_facts(embedding=embedding), checked, keep_changes
            )
            found = Comparison(old.rows, new.rows, are_other, old.manifest.embedding, embedding)
            warnings = guard(old.root, found, checked.request.guards)
    except DamageError as error:
        raise _uncarried(error) from None
    return Published(old, change.publish(new, Step("train" if new.trained else "ingest")), carried, warnings)


def _have_other_vectors(old: RunReader, new: RunReader) -> bool | None:
    """Damage may be the reason for the training."""
    with suppress(DamageError):
        return have_other_vectors(old, new)
    return None


def _version_before(change: Change, keep_changes: bool) -> RunReader | None:
    """None too if it is damaged, and has no changes that are to be kept."""
    try:
        return change.base() if change.latest() else None
    except DamageError as error:
        if keep_changes and _may_have_changes(change.root):
            raise _uncarried(error) from None
        mark_as_versioned(change.root)
        return None


def _may_have_changes(root: Location) -> bool:
    with suppress(DamageError):
        if has_versions(root) and (manifest := read_manifest(root, version_numbers(root)[-1])):
            return manifest.has_changes
    return True


def _with_changes(
    change: Change, old: RunReader, new: RunReader, checked: CheckedRequest, keep_changes: bool
) -> tuple[RunReader, Carried]:
    if source := checked.trains_in_place:
        return _trained_in_place(change, source, new, checked), Carried()
    if keep_changes:
        return carry(change, old, new)
    if new.manifest.is_series or old.manifest.version != new.record.after:  # else it was told at the start
        with suppress(DamageError):
            warn_of_dropped(
                old, f"run `hch rollback {old.root} --to {old.manifest.version}`, and train with them kept"
            )
    return new, Carried()


def _trained_in_place(
    change: Change, source: RunReader, new: RunReader, checked: CheckedRequest
) -> RunReader:
    """Its rows have the changes up to the version that it read. Those made since are replayed."""
    if (version := source.manifest.version) not in version_numbers(change.root):
        raise InputError(f"{change.root}: version {version} was removed while it was trained on. Run again.")
    if not checked.request.evaluation.ids:
        new = with_changes_trained_in(new, open_version(change.root, version))
    return replayed(change, new, version)


def _uncarried(error: DamageError) -> DamageError:
    return DamageError(
        f"{error} The latest version's changes cannot be carried over, so it stays the latest. "
        "To give them up, run without --keep-changes, or with keep_changes=false."
    )


def prune(change: Change, keep: int | None) -> None:
    """Keep so many trainings, with their versions. None keeps all."""
    if not keep or len(training_names(change.root)) <= keep:
        return
    if not has_versions(change.root):
        change.base()
    manifests = read_manifests(change.root)
    if dropped := trainings_by_use(change.root, manifests)[keep:]:
        change.unsettle()
        drop_trainings(change.root, dropped, manifests)
    for name in dropped:
        log.info(f"Removed {name}, to keep {keep}")


def prune_syncs(change: Change, keep: int) -> None:
    """Keep the versions from the last so many trainings and syncs on."""
    manifests = read_manifests(change.root)
    starts = [
        number for number, each in manifests.items() if each and each.step.operation in ("train", "sync")
    ]
    if len(starts) <= keep or not any(each and each.step.operation == "sync" for each in manifests.values()):
        return
    change.unsettle()
    trainings = {number: each.training for number, each in manifests.items() if each}
    in_use = {name for number, name in trainings.items() if number >= starts[-keep]}
    drop_trainings(change.root, set(trainings.values()) - in_use, manifests)
    drop_versions(change.root, [number for number in manifests if number < starts[-keep]])
