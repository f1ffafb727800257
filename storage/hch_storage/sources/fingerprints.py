"""Telling whether a source is still the one that a run was trained on."""

import hashlib
import sys
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from hch_core.arrays import spans
from hch_core.lazy import cached
from hch_core.numerics.threads import on_threads
from hch_storage.objects import prefixes
from hch_storage.objects.location import Location
from hch_storage.sources.refusals import reading
from hch_storage.tables.table import InMemory, Readable

_VERSION_FIELDS = ("etag", "md5hash", "crc32c", "content-md5", "digest", "sha256", "sha", "checksum")
_SEGMENT_BYTES = 256 << 20
_BLOCK_BYTES = 4 << 20
_IN_SEGMENTS = "segments-"


class _File(NamedTuple):
    source: Location
    path: str
    key: str  # within the source, if that is a folder
    size: int | None  # a web server need not tell
    mark: str | None  # its store's checksum

    def segments(self, most: int) -> list[slice]:
        """Those to hash."""
        return [] if self.mark else list(spans(self.size or 0, most)) or [slice(0, 0)]


def fingerprint(files: Sequence[Readable]) -> str:
    """A SHA-256 of the files in order. Their names and times do not enter it.

    A remote file stands for its size and its store's checksum, and is read only where there is none.
    A folder, which is a Zarr store, stands for the objects in it and their keys.
    """
    listed = [each for file in files for each in ([file] if isinstance(file, InMemory) else _listed(file))]
    if all(isinstance(each, InMemory) or len(each.segments(_SEGMENT_BYTES)) <= 1 for each in listed):
        return _digest(listed, _SEGMENT_BYTES)
    found = _Segmented(_IN_SEGMENTS + _digest(listed, _SEGMENT_BYTES))
    found.files = listed
    return found


class _Segmented(str):
    """Of files so large that all cores hash them, a segment each.

    It also equals what release 0.2.0 stored, which hashed each file whole. That is computed only if needed.
    """

    files: Sequence[_File | InMemory]

    @cached
    def _whole(self) -> str:
        return _digest(self.files, 1 << 62)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str) and other and not other.startswith(_IN_SEGMENTS):
            return self._whole == other
        return str(self) == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def _listed(source: Location) -> Iterator[_File]:
    with reading(source):
        filesystem, root = source.filesystem()
        info = prefixes.info(filesystem, root)
        found = filesystem.find(root, detail=True) if info["type"] == "directory" else {root: info}
    for path in sorted(found):
        version = {name.lower(): value for name, value in found[path].items()}
        mark = next((version[name] for name in _VERSION_FIELDS if version.get(name)), None)
        yield _File(source, path, path.removeprefix(root.rstrip("/")), version["size"], mark)


def _digest(files: Sequence[_File | InMemory], most: int) -> str:
    tasks = [(file, span) for file in files if isinstance(file, _File) for span in file.segments(most)]
    hashes, total = iter(list(on_threads(None if len(tasks) > 1 else 1)(_hashed, tasks))), hashlib.sha256()
    for file in files:
        if isinstance(file, InMemory):
            total.update(file.digest().encode())
        else:
            mark = file.mark or "".join(islice(hashes, len(file.segments(most))))
            total.update(repr((file.key, file.size, mark)).encode())
    return total.hexdigest()


def _hashed(task: tuple[_File, slice]) -> str:
    file, span = task
    digest = hashlib.sha256()
    with reading(file.source), file.source.filesystem()[0].open(file.path, "rb") as stream:
        if span.start:
            stream.seek(span.start)
        left = span.stop - span.start if span.stop < (file.size or 0) else sys.maxsize  # the last, to the end
        while block := stream.read(min(left, _BLOCK_BYTES)):
            digest.update(block)
            left -= len(block)
    return digest.hexdigest()
