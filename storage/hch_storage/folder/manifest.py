"""versions/N.json: the files that make up one version. A manifest is created once, and never changes."""

import re
import time
import uuid
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import chain
from typing import NamedTuple

from hch_core.errors import DamageError, ResourceError
from hch_core.numerics.threads import on_threads
from hch_storage.folder.names import VERSIONS
from hch_storage.objects.checksums import damaged
from hch_storage.objects.formats import ForeignFileError, Format
from hch_storage.objects.location import Location

_FORMAT = Format("hch-version", "the manifest of a version")
_FILE_NAME = re.compile(r"([1-9]\d*)\.json")
_PROBED_VERSIONS = 3  # after so many newer ones, listing the folder is quicker
_REQUESTS = 16  # at once, to a store


class StoredFile(NamedTuple):
    """Paths are from the top of the run's folder."""

    path: str
    checksum: int = 0  # unless the file carries its own
    rows: int = 0
    refers_to: tuple[str, ...] = ()  # other files and folders


@dataclass(frozen=True)
class Step:
    """What made a version from the one before. A rollback replays these."""

    operation: str
    added: int = 0  # so many of the last stored rows were added
    replaces: bool = False  # whether they are to be the only rows with their ids
    edited: int = 0  # so many of the last edits were made
    updated: int = 0  # so many rows got new metadata
    restores: int = 0  # the version that a rollback went back to
    undoes: bool = False  # whether it gave up the later changes


def new_id() -> str:
    return uuid.uuid4().hex[:12]


def timestamp(seconds: float | None = None) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """Stored rows are numbered through all the fragments, with the removed ones."""

    version: int = 0  # 0 until it is published
    id: str = field(default_factory=new_id)
    time: str = ""
    step: Step = Step("train")
    is_series: bool = False  # whether the flow has published here, so that there is a `latest`
    training: str  # the folder of the model

    content: str  # the same for two versions only if they have the same model, and the same live rows
    indexed_content: str  # the content for which the index was built and measured
    numbering: str = field(default_factory=new_id)  # versions that share it differ by rows at the end only
    rows: int = 0  # live ones
    source_rows: int = 0  # so many stored rows are the source's, and not from `add`; the first, unless synced
    is_synced: bool = False  # then only `sources` tells which those are
    source_contents: str = ""  # the fingerprint of the source that they are level with
    rejected: tuple[str, ...] = ()  # fingerprints and trainings that a rollback has gone back from
    embedding: str | None = None  # the user's name for the model that made the vectors
    added_columns: tuple[str, ...] = ()  # of metadata, that users have brought
    traits: dict[str, str] = field(default_factory=dict)  # of the metadata that has one
    trained_rows: int = 0  # so many of the first stored rows were there at the training
    next_id: int = 0  # for an added row without an id
    numbered_source: str = ""  # the fingerprint of the source whose rows such ids count
    added_error: tuple[float, float] = (0, 0)  # without vectors: the sum over added rows, and their count

    record: StoredFile | None = None
    fragments: tuple[StoredFile, ...] = ()
    deletions: tuple[StoredFile, ...] = ()
    edits: tuple[StoredFile, ...] = ()
    updates: dict[str, tuple[StoredFile, ...]] = field(default_factory=dict)  # by the column
    sources: tuple[StoredFile, ...] = ()  # one, with the source's files; none for a run of format 3 or older

    @property
    def stored_rows(self) -> int:
        return sum(file.rows for file in self.fragments)

    @property
    def edit_count(self) -> int:
        return sum(file.rows for file in self.edits)

    @property
    def has_changes(self) -> bool:
        """Whether users have edited the source's rows, or added to them."""
        return self.rows != self.source_rows or bool(self.edits or self.updates or self.added_columns)

    @property
    def paths(self) -> set[str]:
        """Of all the files and folders that the version needs."""
        files = [*filter(None, [self.record]), *self.fragments, *self.deletions, *self.edits]
        files += chain(self.sources, *self.updates.values())
        return {path for file in files for path in (file.path, *file.refers_to)}

    def create(self, root: Location) -> None:
        """The commit."""
        content = vars(self) | {"step": asdict(self.step)}
        if not manifest_file(root, self.version).create(_FORMAT.encoded(content)):
            raise ResourceError(
                f"{root}: another process took the folder over, and made version {self.version}. Run again."
            )


def manifest_file(root: Location, version: int) -> Location:
    return root / f"{VERSIONS}/{version}.json"


def read_manifest(root: Location, version: int) -> Manifest | None:
    """None where that version is not kept."""
    file = manifest_file(root, version)
    try:
        content = _FORMAT.read(file)
    except ForeignFileError:
        raise damaged(file, "cannot be read") from None
    if content is None:
        return None
    if content["version"] != version:
        raise damaged(file, "is not the file that was written there")
    for name in ("fragments", "deletions", "edits", "sources"):
        content[name] = _stored_files(content.get(name, ()))
    content["updates"] = {name: _stored_files(files) for name, files in content.get("updates", {}).items()}
    content["record"] = _stored_file(*content["record"])
    for name in ("added_error", "rejected", "added_columns"):
        content[name] = tuple(content.get(name, ()))
    content["step"] = Step(**content["step"])
    return Manifest(**content)


def _stored_files(entries: list[list]) -> tuple[StoredFile, ...]:
    return tuple(_stored_file(*entry) for entry in entries)


def _stored_file(path: str, checksum: int, rows: int, refers_to: list[str]) -> StoredFile:
    return StoredFile(path, checksum, rows, tuple(refers_to))


def version_numbers(root: Location) -> list[int]:
    """Of the kept versions, rising."""
    matches = map(_FILE_NAME.fullmatch, (root / VERSIONS).names())
    return sorted(int(match[1]) for match in matches if match)


def read_manifests(root: Location) -> dict[int, Manifest | None]:
    """Of all the kept versions, oldest first. One that is damaged is None."""
    numbers = version_numbers(root)
    manifests = on_threads(1 if root.local else _REQUESTS)(partial(_read_if_sound, root), numbers)
    return dict(zip(numbers, manifests, strict=True))


def _read_if_sound(root: Location, version: int) -> Manifest | None:
    with suppress(DamageError):
        return read_manifest(root, version)
    return None


def manifest_since(root: Location, once_latest: int) -> Manifest | None:
    """The latest manifest without a listing, or None if that cannot be told.

    Versions are removed oldest first. So one that is still there after the next was not is the latest.
    """
    for version in range(once_latest, once_latest + _PROBED_VERSIONS):
        if not read_manifest(root, version + 1):
            return read_manifest(root, version)
    return None
