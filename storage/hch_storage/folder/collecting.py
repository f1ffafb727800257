"""Letting old versions go, and deleting the files that no kept version names. Nothing else deletes."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

from hch_core.errors import InputError
from hch_storage.folder.manifest import Manifest, manifest_file, read_manifests
from hch_storage.folder.names import (
    ASIDE,
    CODES_COPY,
    FRAGMENTS,
    INDEX,
    MODEL,
    OLDER_ADDED,
    OLDER_DATA,
    OLDER_HISTORY,
    OLDER_STAGED,
    PART_NAME,
    RECORD,
    SCRATCH,
    TRUTH,
    VERSIONS,
)
from hch_storage.folder.pending import pending_paths
from hch_storage.folder.record import Record
from hch_storage.folder.removal import RUN
from hch_storage.folder.scratch import remove_workspaces
from hch_storage.folder.trainings import read_trainings, training_names
from hch_storage.objects.layout import remove_own
from hch_storage.objects.location import Location

Manifests = Mapping[int, Manifest | None]  # by version, oldest first; None where damaged


def trainings_by_use(root: Location, manifests: Manifests) -> list[str]:
    """The latest version's training, then the finished ones by their last use, then the unfinished."""
    last_use = {manifest.training: version for version, manifest in manifests.items() if manifest}
    ranks = {name: (True, float(version)) for name, version in last_use.items()}
    for name, record in read_trainings(root):
        ranks.setdefault(name, (record.complete, record.after + 0.5))
    latest = max(last_use, key=last_use.__getitem__, default=None)
    return sorted(ranks, key=lambda name: (name == latest, *ranks[name]), reverse=True)


def drop_trainings(root: Location, names: Collection[str], manifests: Manifests) -> None:
    """With their versions, and all before those: a rollback must find every change since its version."""
    for name in names:
        (root / name / RECORD).remove_file()
    using = [version for version, manifest in manifests.items() if manifest and manifest.training in names]
    drop_versions(root, [version for version in manifests if version <= max(using, default=0)])


def drop_versions(root: Location, versions: Collection[int]) -> None:
    """Oldest first, which readers rely on."""
    for version in sorted(versions):
        manifest_file(root, version).remove_file()


def collect(root: Location) -> None:
    """Delete what neither a kept version nor an unpublished training needs."""
    manifests = read_manifests(root)
    sound = [manifest for manifest in manifests.values() if manifest]
    if len(sound) < len(manifests):  # nothing tells what a damaged one needs
        return
    published = {manifest.training for manifest in sound}
    spared = {RECORD, CODES_COPY, MODEL, *(f"{VERSIONS}/{version}.json" for version in manifests)}
    spared.update(*(manifest.paths for manifest in sound))
    spared |= _of_next_version(root, max(manifests, default=0))
    spared |= pending_paths(root)
    if not manifests:  # a damaged run of an older format stays until it is replaced
        spared |= {OLDER_DATA, OLDER_ADDED, OLDER_HISTORY, INDEX, TRUTH}
    for name in training_names(root):
        if name in published:
            spared |= {f"{name}/{own}" for own in (RECORD, CODES_COPY, ASIDE)}
        else:
            spared |= _of_unpublished(root, name)
    for folder in ("", OLDER_STAGED, *training_names(root)):
        if folder not in spared:
            remove_workspaces(root / folder / SCRATCH)
    remove_own(root, RUN, spared={root / path for path in spared})


def _of_unpublished(root: Location, name: str) -> set[str]:
    with suppress(InputError):  # a record that cannot be read may be another release's, or a user's
        record = Record.read(root / name / RECORD)
        return {name, record.data} if record else set()
    return {name}


def _of_next_version(root: Location, latest: int) -> set[str]:
    """A store may yet apply the commit of a writer that gave up. Until its number is taken, its rows stay."""
    if root.local:
        return set()
    matches = filter(None, map(PART_NAME.match, (root / FRAGMENTS).names()))
    return {f"{FRAGMENTS}/{match.string}" for match in matches if int(match[1]) > latest}


def older_bytes(root: Location, latest: Manifest, earlier: Sequence[Manifest]) -> int:
    """Of the files that only the `earlier` versions need."""
    paths = set[str]().union(*(manifest.paths for manifest in earlier)) - latest.paths
    paths |= {f"{VERSIONS}/{manifest.version}.json" for manifest in earlier}
    if not latest.record:  # each run of an older series has a folder to itself
        paths = {manifest.training for manifest in earlier} - {latest.training}
    if not paths:
        return 0

    def is_within_paths(file: str) -> bool:
        parts = file.split("/")
        return any("/".join(parts[:length]) in paths for length in range(1, len(parts) + 1))

    return sum(size for file, size in root.sizes().items() if is_within_paths(file))
