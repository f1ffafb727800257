"""Telling whether a source is still the one that a run was trained on."""

import hashlib
from collections.abc import Sequence

from hch_storage.objects import prefixes
from hch_storage.sources.refusals import reading
from hch_storage.tables.table import InMemory, Readable

_VERSION_FIELDS = ("etag", "md5hash", "crc32c", "content-md5", "digest", "sha256", "sha", "checksum")


def fingerprint(files: Sequence[Readable]) -> str:
    """A SHA-256 of the files in order. Their names and times do not enter it.

    A remote file stands for its size and its store's checksum, and is read only where there is none.
    A folder, which is a Zarr store, stands for the objects in it and their keys.
    """
    total = hashlib.sha256()
    for location in files:
        if isinstance(location, InMemory):
            total.update(location.digest().encode())
            continue
        with reading(location):
            filesystem, root = location.filesystem()
            info = prefixes.info(filesystem, root)
            found = filesystem.find(root, detail=True) if info["type"] == "directory" else {root: info}
            for path in sorted(found):
                version = {name.lower(): value for name, value in found[path].items()}
                mark = next((version[name] for name in _VERSION_FIELDS if version.get(name)), None)
                if mark is None:
                    with filesystem.open(path, "rb") as file:
                        mark = hashlib.sha256()
                        while block := file.read(4 << 20):
                            mark.update(block)
                    mark = mark.hexdigest()
                total.update(repr((path.removeprefix(root.rstrip("/")), version["size"], mark)).encode())
    return total.hexdigest()
