"""A local path or fsspec URL that never shows its credentials."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias
from urllib.parse import unquote

import fsspec

from hch_core.errors import InputError

# Secrets may hold "/" and "@" unescaped, so with a password the user part runs to the last "@".
_USER = re.compile(r"(?<=s3://)[^\s/@:]*:\S*@|(?<=://)(?:[^\s/@:]*:(?!\d+/)\S*|[^\s/@]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
_S3_KEYS = re.compile(r"(s3a?://)([^/:@]+):(.+)@(.*)")
PARTIAL_SUFFIX = ".partial"


def redact(text: str) -> str:
    """`text` without the user, password and query of any URL in it."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


@dataclass(frozen=True, repr=False)
class Location:
    """Where a file or folder is. `url` may hold credentials; `str` and `repr` never do."""

    url: str

    @classmethod
    def of(cls, place: "Place") -> "Location":
        return place if isinstance(place, Location) else cls(os.fspath(place))

    def __str__(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        base, query = self._parts()
        return Location(f"{base}/{name}{query}") if name else self

    def sibling(self, name: str) -> "Location":
        base, query = self._parts()
        return Location(f"{base.removesuffix(base.rpartition('/')[2])}{name}{query}")

    def _parts(self) -> tuple[str, str]:
        """The URL up to its query, and the query with its question mark."""
        base, mark, query = self.url.partition("?") if "://" in self.url else (self.url, "", "")
        return base.rstrip("/"), mark + query

    @property
    def name(self) -> str:
        return str(self).rstrip("/").rpartition("/")[2]

    @property
    def local(self) -> Path | None:
        """The path on this machine, or None for a remote location."""
        path = self.url.removeprefix("file://")
        return None if "://" in path else Path(path).expanduser()

    def absolute(self) -> "Location":
        """The same place, whatever the working directory of the process that is handed it."""
        return Location(str(self.local.absolute())) if self.local else self

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path within it."""
        if self.local:
            return fsspec.filesystem("file"), str(self.local.absolute())
        url, options = self.url, dict[str, Any]()
        if keys := _S3_KEYS.fullmatch(url):
            url, options = keys[1] + keys[4], {"key": unquote(keys[2]), "secret": unquote(keys[3])}
        if url.startswith(("s3://", "s3a://")):
            options |= {
                "use_listings_cache": False,
                "max_concurrency": 1,
            }  # else each read asks for the size first
        try:
            return fsspec.core.url_to_fs(url, **options)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{self}: cannot open this kind of URL ({redact(str(error))}). Check its spelling, or install"
                " its fsspec driver; the `s3` extra holds the one for s3://."
            ) from None

    def exists(self) -> bool:
        filesystem, path = self.filesystem()
        return bool(filesystem.exists(path))

    def is_folder(self) -> bool:
        filesystem, path = self.filesystem()
        return bool(filesystem.isdir(path))

    def names(self) -> list[str]:
        """The names in this folder, sorted; none if it does not exist."""
        filesystem, path = self.filesystem()
        filesystem.invalidate_cache()
        try:
            entries = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
        except FileNotFoundError:
            return []
        return sorted(entry.rpartition("/")[2] for entry in entries if entry != path.rstrip("/"))

    def open(self) -> IO[bytes]:
        """A seekable binary reader."""
        filesystem, path = self.filesystem()
        return self.local.open("rb") if self.local else filesystem.open(path, "rb")

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        filesystem, path = self.filesystem()
        return filesystem.cat_file(path, start=start, end=stop)

    @contextmanager
    def writer(self, durable: bool = True) -> Iterator[IO[bytes]]:
        """A file that appears whole when the block ends, or not at all."""
        filesystem, path = self.filesystem()
        partial = f"{path}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}"
        filesystem.makedirs(path.rpartition("/")[0] or "/", exist_ok=True)
        try:
            with filesystem.open(partial, "wb") as file:
                yield file
                if durable and self.local:
                    file.flush()
                    os.fsync(file.fileno())
            if self.local:
                Path(partial).replace(path)
            else:
                filesystem.mv(partial, path)
        except BaseException as error:
            with suppress(OSError):
                filesystem.rm_file(partial)
            if isinstance(error, OSError) and error.errno:
                error.filename = str(self)
            raise

    def write(self, *parts: Any, durable: bool = False) -> None:
        """Store the buffers `parts` as one object, atomically."""
        filesystem, path = self.filesystem()
        if filesystem.async_impl:  # an object store, where one request replaces an object whole
            filesystem.pipe_file(path, b"".join(parts))
            return
        with self.writer(durable) as file:
            for part in parts:
                file.write(part)

    def copy_to(self, target: "Location") -> None:
        """Copy this file or folder within its file system; on a local disk, by hard links if it can."""
        filesystem, path = self.filesystem()
        for found in filesystem.find(path):
            copy = target.filesystem()[1] + found.removeprefix(path)
            if not filesystem.async_impl:
                filesystem.makedirs(copy.rpartition("/")[0], exist_ok=True)
            if self.local:
                with suppress(OSError):
                    os.link(found, copy)
                    continue
            filesystem.cp_file(found, copy)

    def remove(self) -> None:
        """Delete this file or folder, if it exists."""
        filesystem, path = self.filesystem()
        with suppress(FileNotFoundError):
            if not self.local:
                filesystem.rm(path, recursive=True)
            elif self.local.is_dir() and not self.local.is_symlink():
                shutil.rmtree(path)  # fsspec would read brackets in the path as a glob
            else:
                self.local.unlink()


Place: TypeAlias = str | os.PathLike[str] | Location
