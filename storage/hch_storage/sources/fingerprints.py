"""Telling whether a source is still the one that a run was trained on."""

import hashlib
import posixpath
import sys
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from hch_core.arrays import spans
from hch_core.lazy import cached
from hch_core.numerics.threads import on_threads
from hch_storage.objects import prefixes
from hch_storage.objects.location import Location
from hch_storage.sources.refusals import reading
from hch_storage.tables.table import InMemory, Readable

_VERSION_FIELDS = ("etag", "md5hash", "crc32c", "content-md5", "digest", "sha256", "sha", "checksum")
_TIME_FIELDS = ("mtime", "created")  # on a disk, the second changes even if a copy keeps the first
_SEGMENT_BYTES = 256 << 20
_BLOCK_BYTES = 4 << 20
_IN_SEGMENTS = "segments-"


class Described(NamedTuple):
    """A file, as far as a fingerprint goes."""

    size: int
    stamp: str  # its times, which tell a later look that it need not be read again
    mark: str  # its store's checksum, or the digests of its segments


class _File(NamedTuple):
    source: Location
    path: str
    key: str  # within the source, if that is a folder
    size: int | None  # a web server need not tell
    mark: str | None  # its store's checksum
    stamp: str

    def segments(self, most: int) -> list[slice]:
        """Those to hash."""
        return [] if self.mark else list(spans(self.size or 0, most)) or [slice(0, 0)]


class Fingerprint(str):
    """Where files are so large that all cores hash them, a segment each, it starts with `segments-`.

    Then it also equals what release 0.2.0 stored, which hashed each file whole. That is computed if needed.
    """

    files: Sequence[Described] = ()  # none unless all are plain files
    listed: Sequence[_File | InMemory] = ()

    @cached
    def _whole(self) -> str:
        return _digest(_marked(self.listed, 1 << 62))

    def __eq__(self, other: object) -> bool:
        if (
            isinstance(other, str)
            and other
            and self.startswith(_IN_SEGMENTS) != other.startswith(_IN_SEGMENTS)
        ):
            segmented, whole = (self, other) if self.startswith(_IN_SEGMENTS) else (other, self)
            return isinstance(segmented, Fingerprint) and segmented._whole == str(whole)
        return str(self) == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def fingerprint(files: Sequence[Readable]) -> str:
    """A SHA-256 of the files in order. Their names and times do not enter it.

    A remote file stands for its size and its store's checksum, and is read only where there is none.
    A folder, which is a Zarr store, stands for the objects in it and their keys.
    """
    listed = [each for file in files for each in ([file] if isinstance(file, InMemory) else _listed(file))]
    return _fingerprint(listed, _marked(listed, _SEGMENT_BYTES))


def fingerprint_again(files: Mapping[str, Location], known: Mapping[str, Described]) -> Fingerprint:
    """From one listing. A file that is `known` by its name, size and times is not read."""
    listed = _listed_together(list(files.values()))
    if len(listed) != len(files):  # some are folders
        return _fingerprint(listed, _marked(listed, _SEGMENT_BYTES))
    recalled = [
        file._replace(mark=file.mark or old.mark)
        if (old := known.get(name)) and file.stamp and (old.size, old.stamp) == (file.size, file.stamp)
        else file
        for name, file in zip(files, listed, strict=True)
    ]
    return _fingerprint(listed, _marked(recalled, _SEGMENT_BYTES))


def _fingerprint(listed: Sequence[_File | InMemory], marked: Sequence[_File | InMemory]) -> Fingerprint:
    are_whole = all(isinstance(each, InMemory) or len(each.segments(_SEGMENT_BYTES)) <= 1 for each in listed)
    found = Fingerprint(("" if are_whole else _IN_SEGMENTS) + _digest(marked))
    plain = [each for each in marked if isinstance(each, _File) and not each.key]
    if len(plain) == len(marked):
        found.files = [Described(each.size or 0, each.stamp, str(each.mark)) for each in plain]
    found.listed = listed
    return found


def _listed(source: Location) -> Iterator[_File]:
    with reading(source):
        filesystem, root = source.filesystem()
        info = prefixes.info(filesystem, root)
        found = filesystem.find(root, detail=True) if info["type"] == "directory" else {root: info}
    for path in sorted(found):
        yield _file(source, path, path.removeprefix(root.rstrip("/")), found[path])


def _listed_together(files: Sequence[Location]) -> list[_File]:
    """A store tells of a thousand files in one answer."""
    filesystem, paths = files[0].filesystem()[0], [file.filesystem()[1] for file in files]
    found = {}
    if len(files) > 1 and not (files[0].local or files[0].url.startswith(("http://", "https://"))):
        with reading(files[0]):
            found = filesystem.find(posixpath.commonpath(paths), detail=True)
    return [
        each
        for file, path in zip(files, paths, strict=True)
        for each in ([_file(file, path, "", found[path])] if path in found else _listed(file))
    ]


def _file(source: Location, path: str, key: str, info: Mapping[str, Any]) -> _File:
    facts = {name.lower(): value for name, value in info.items()}
    mark = next((facts[name] for name in _VERSION_FIELDS if facts.get(name)), None)
    stamp = " ".join(str(facts[name]) for name in _TIME_FIELDS if facts.get(name) and not mark)
    return _File(source, path, key, facts["size"], mark, stamp)


def _marked(files: Sequence[_File | InMemory], most: int) -> list[_File | InMemory]:
    tasks = [(file, span) for file in files if isinstance(file, _File) for span in file.segments(most)]
    hashes = iter(list(on_threads(None if len(tasks) > 1 else 1)(_hashed, tasks)))
    return [
        file
        if isinstance(file, InMemory) or file.mark
        else file._replace(mark="".join(islice(hashes, len(file.segments(most)))))
        for file in files
    ]


def _digest(marked: Sequence[_File | InMemory]) -> str:
    total = hashlib.sha256()
    for file in marked:
        total.update(
            (file.digest() if isinstance(file, InMemory) else repr((file.key, file.size, file.mark))).encode()
        )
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
