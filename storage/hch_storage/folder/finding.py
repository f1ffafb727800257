"""From the path that a user gives to one version of a run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from hch_core.checks import whole_number
from hch_core.errors import DamageError, InputError
from hch_storage.folder.loading import as_trained, loaded
from hch_storage.folder.manifest import (
    Manifest,
    manifest_file,
    manifest_since,
    read_manifest,
    read_manifests,
    timestamp,
    version_numbers,
)
from hch_storage.folder.names import ASIDE, LATEST, RECORD, TRAINING_NAME, UNSETTLED
from hch_storage.folder.older import older_latest, older_run, older_versions
from hch_storage.folder.pointer import pointed_name
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record, has_versions
from hch_storage.folder.trainings import read_trainings
from hch_storage.folder.upgrading import older_time
from hch_storage.objects.checksums import damaged
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location


def open_reader(
    location: Location, trained: bool = True, version: int | None = None, known: RunReader | None = None
) -> RunReader:
    """A finished version, by default the latest. `known` is one that was the latest here before."""
    reader = find_reader(location, known) if version is None else open_version(root_of(location), version)
    return checked(reader, trained)


def checked(reader: RunReader, trained: bool = True) -> RunReader:
    """Refuses one that is unfinished, or that has no model and must be `trained`."""
    if not is_finished(reader):
        done = ", ".join(reader.record.stages) or "none"
        raise InputError(
            f"{reader.folder}: the run is unfinished (stages done: {done}). "
            "Wait for it, or run the command that began it again to resume."
        )
    if trained and not reader.trained:
        raise InputError(f"{reader.folder}: holds ingested data, and no model. Give it to `hch train`.")
    return reader


def is_finished(reader: RunReader) -> bool:
    """A training of a series that scored too little is finished too, though it is no version."""
    return reader.record.complete and bool(reader.manifest.version or reader.manifest.is_series)


@contextmanager
def finished_run(run: str, trained: bool = True) -> Iterator[RunReader]:
    """The run that a command names. A storage fault within the block is reported under its name."""
    with storage_faults(location := Location(run)):
        yield open_reader(location, trained)


def find_reader(location: Location, known: RunReader | None = None) -> RunReader:
    """The latest version, or where there is none, the newest training; finished or not."""
    root = root_of(location)
    if root != location:
        return _of_training(root, location.absolute().name, known)
    if reader := latest_version(root, known):
        warn_if_pointer_differs(reader)
        return reader
    if Record.read(root / RECORD):
        raise InputError(
            f"{root}: is one training of a run, whose rows and versions are in the folder above it. "
            "Give that folder, or copy all of it."
        )
    if has_versions(root) and (trainings := read_trainings(root)):
        return as_trained(root, trainings[0].name, trainings[0].record)
    state = f"is not a run's folder (no {RECORD})" if root.exists() else "no such folder"
    raise InputError(f"{root}: {state}. Give the --out of `hch train`.")


def root_of(location: Location) -> Location:
    """The top of the run's folder, for a path that may name one of its trainings."""
    if TRAINING_NAME.fullmatch(location.name) and not has_versions(location):
        above = location.absolute().sibling("")
        above = Location(above.url.rstrip("/")) if above.url.endswith("/") else above
        if (above / RECORD).is_visible() or (above / LATEST).is_visible():
            return above
    return location


def latest_version(root: Location, known: RunReader | None = None) -> RunReader | None:
    """None where nothing has been published."""
    if known and known.root == root and known.manifest.record and known.manifest.version:
        with suppress(DamageError):  # it may have been removed while it was read
            if manifest := manifest_since(root, known.manifest.version):
                return known if manifest.id == known.manifest.id else loaded(root, manifest, known)
    if not has_versions(root):
        return older_latest(root)
    while numbers := version_numbers(root):
        try:
            return loaded(root, _manifest(root, numbers[-1]), known)
        except DamageError:
            if version_numbers(root)[-1:] == numbers[-1:]:  # else it was removed while it was read
                raise
    return None


def open_version(root: Location, version: int) -> RunReader:
    version = whole_number("version", version, 1)
    if not has_versions(root):
        kept = {reader.manifest.version: reader for reader in older_versions(root)}
        if version in kept:
            return kept[version]
    elif manifest := read_manifest(root, version):
        return loaded(root, manifest)
    numbers = [manifest.version for manifest in kept_versions(root)] or [open_reader(root).manifest.version]
    kept_ones = f"{numbers[0]} to {numbers[-1]}" if len(numbers) > 1 else f"only {numbers[0]}"
    raise InputError(
        f"{root}: has no version {version}. It keeps {kept_ones}; `hch versions {root}` lists them."
    )


def kept_versions(root: Location) -> list[Manifest]:
    """Oldest first, and without those that are damaged."""
    if has_versions(root):
        return [manifest for manifest in read_manifests(root).values() if manifest]
    return [replace(reader.manifest, time=timestamp(older_time(reader))) for reader in older_versions(root)]


def is_kept(reader: RunReader) -> bool:
    """Whether the folder still has this version."""
    with suppress(InputError):
        root, manifest = reader.root, reader.manifest
        if not manifest.version:
            return bool(Record.read(reader.training.path / RECORD))
        kept = (
            read_manifest(root, manifest.version)
            if manifest.record
            else open_version(root, manifest.version).manifest
        )
        return bool(kept and kept.id == manifest.id)
    return False


def removed_meanwhile(reader: RunReader) -> InputError:
    return InputError(
        f"{reader.folder}: version {reader.manifest.version} was replaced or removed since it was opened. "
        "Open it again."
    )


@contextmanager
def telling_of_removal(reader: RunReader) -> Iterator[None]:
    """A version that is removed while it is read looks damaged."""
    try:
        yield
    except DamageError:
        if is_kept(reader):
            raise
        raise removed_meanwhile(reader) from None


def _manifest(root: Location, version: int) -> Manifest:
    if not (manifest := read_manifest(root, version)):
        raise damaged(manifest_file(root, version), "is missing")
    return manifest


def _of_training(root: Location, name: str, known: RunReader | None) -> RunReader:
    """The last version that used this training."""
    with suppress(DamageError):
        if (latest := latest_version(root, known)) and latest.manifest.training == name:
            return latest
    if has_versions(root / name / ASIDE):
        return find_reader(root / name / ASIDE, known)
    if has_versions(root) and (used := [each for each in kept_versions(root) if each.training == name]):
        return loaded(root, used[-1], known)
    if not (record := Record.read(root / name / RECORD)):
        raise InputError(f"{root / name}: is no training that the run still keeps. Give {root}.")
    return older_run(root, name, record) if record.older else as_trained(root, name, record, is_series=True)


def warn_if_pointer_differs(latest: RunReader) -> None:
    """Earlier releases went by `latest`, so someone may have edited it in order to go back."""
    root, manifest = latest.root, latest.manifest
    if not (manifest.is_series and manifest.record):
        return
    try:
        if (name := pointed_name(root)) == manifest.training:
            return
    except DamageError:
        name = None
    if (root / UNSETTLED).exists() or version_numbers(root)[-1:] != [manifest.version]:
        return  # a writer is moving it, or just has
    with suppress(DamageError):
        if pointed_name(root) == manifest.training:
            return
    named = [each.version for each in kept_versions(root) if each.training == name]
    logging.getLogger("hch").warning(
        f"{root / LATEST}: was changed by hand, which has no effect: the run is at version"
        f" {manifest.version}, of {manifest.training}. To go back, run"
        f" `hch rollback {root} --to {named[-1] if named else 'N'}`."
    )
