"""A local path or fsspec URL that never shows its credentials."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import IO, Any, TypeAlias
from urllib.parse import unquote

import fsspec

from hch_core.errors import InputError
from hch_storage.objects import disk, prefixes, stores
from hch_storage.objects.client_errors import is_beyond_end
from hch_storage.objects.fences import passed_fences

# Secrets may hold "/" and "@" unescaped, so with a password the user part runs to the last "@".
_USER = re.compile(r"(?<=s3://)[^\s/@:]*:\S*@|(?<=://)(?:[^\s/@:]*:(?!\d+/)\S*|[^\s/@]*)@")
_CONTAINER_SCHEME = re.compile(r"\b(abfss?|wasbs?|az|oci)://\Z")  # these go on with container@account
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
_S3_KEYS = re.compile(r"(s3a?://)([^/:@]+):(.+)@(.*)")
_PARTIAL = re.compile(r"\.[0-9a-f]{8}\.partial\Z")


def redact(text: str) -> str:
    """`text` without the user, password and query of any URL in it."""

    def kept(user: re.Match[str]) -> str:
        return user[0] if ":" not in user[0] and _CONTAINER_SCHEME.search(text, 0, user.start()) else ""

    return _QUERY.sub(r"\1", _USER.sub(kept, text))


def finished_name(name: str) -> str:
    """The name that a half-written file was to get; any other name as it is."""
    return _PARTIAL.sub("", name)


def _s3_filesystem(url: str) -> tuple[Any, str]:
    from hch_storage.objects.s3 import S3

    configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    options = {
        "use_listings_cache": False,
        "max_concurrency": 1,  # else each read asks for the size first
        "config_kwargs": {"max_pool_connections": 64} | configured,  # a query fetches its lists side by side
    }
    if keys := _S3_KEYS.fullmatch(url):
        url = keys[1] + keys[4]
        options |= {"key": unquote(keys[2]), "secret": unquote(keys[3])}
    return S3(**S3._get_kwargs_from_urls(url), **options), S3._strip_protocol(url)


@lru_cache(256)
def _as_path(path: str) -> Path:
    """Parsing it anew at each use would be a good part of a small change."""
    return Path(path)


@cache
def _local_filesystem() -> Any:
    return fsspec.filesystem("file")


def _partial_name(path: object) -> str:
    return f"{path}.{uuid.uuid4().hex[:8]}.partial"


@dataclass(frozen=True, repr=False)
class Location:
    """Where a file or folder is. `url` may hold credentials; `str` and `repr` never do."""

    url: str

    @classmethod
    def of(cls, place: "Place") -> "Location":
        if not isinstance(place, str | os.PathLike | Location):
            raise InputError(
                f"A {type(place).__name__} stands where a path or URL is needed. Save it to a file first."
            )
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

    def path_from(self, folder: "Location") -> str:
        """What `folder / path` makes this location from."""
        return self._parts()[0].removeprefix(folder._parts()[0]).lstrip("/")

    def _parts(self) -> tuple[str, str]:
        """The URL up to its query, and the query with its question mark. A key may hold that mark too."""
        base, mark, query = self.url.partition("?")
        if not mark or self.local or not ("=" in query or base.startswith(("http://", "https://"))):
            return self.url.rstrip("/"), ""
        return base.rstrip("/"), mark + query

    @property
    def name(self) -> str:
        return str(self).rstrip("/").rpartition("/")[2]

    @property
    def local(self) -> Path | None:
        """The path on this machine, or None for a remote location."""
        path = self.url.removeprefix("file://")
        return None if "://" in path else _as_path(path).expanduser()

    def absolute(self) -> "Location":
        """The same place, whatever the working directory of the process that is handed it."""
        return Location(str(self.local.absolute())) if self.local else self

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path within it."""
        if self.local:
            return _local_filesystem(), str(self.local.absolute())
        try:
            is_s3 = self.url.startswith(("s3://", "s3a://"))
            return _s3_filesystem(self.url) if is_s3 else fsspec.core.url_to_fs(self.url)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{self}: cannot open this kind of URL ({redact(str(error))}). Check its spelling, or install"
                " its fsspec driver; the `s3` extra holds the one for s3://."
            ) from None

    def exists(self) -> bool:
        if local := self.local:
            return os.path.exists(local)  # noqa: PTH110  (a Path raises where a folder may not be read)
        filesystem, path = self.filesystem()
        return prefixes.exists(filesystem, path)

    def is_visible(self) -> bool:
        """As `exists`, for a look above or beside the path that a user gave, where their rights may end."""
        with prefixes.unless_denied():
            return self.exists()
        return False

    def is_folder(self) -> bool:
        filesystem, path = self.filesystem()
        return bool(filesystem.isdir(path))

    def names(self) -> list[str]:
        """The names in this folder, sorted; none if it does not exist."""
        try:
            if self.local:
                return sorted(os.listdir(self.local))  # noqa: PTH208  (a run may have thousands of versions)
            filesystem, path = self.filesystem()
            filesystem.invalidate_cache()
            entries = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(entry.rpartition("/")[2] for entry in entries if entry != path.rstrip("/"))

    def files(self) -> list[str]:
        """The paths, from this folder, of the files at any depth in it."""
        filesystem, path = self.filesystem()
        return [found.removeprefix(path).lstrip("/") for found in filesystem.find(path)]

    def sizes(self) -> dict[str, int]:
        """The bytes of each of its `files`."""
        filesystem, path = self.filesystem()
        found = filesystem.find(path, detail=True)
        return {name.removeprefix(path).lstrip("/"): facts["size"] for name, facts in found.items()}

    def total_bytes(self) -> int:
        """Of all its `files`. Hard links to one file count once."""
        filesystem, path = self.filesystem()
        found = filesystem.find(path, detail=True)
        return sum({facts.get("ino") or name: facts["size"] for name, facts in found.items()}.values())

    def open(self) -> IO[bytes]:
        """A seekable binary reader."""
        filesystem, path = self.filesystem()
        return self.local.open("rb") if self.local else filesystem.open(path, "rb")

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """As on a disk, a range beyond the end holds no bytes."""
        if start is None and stop is None and (local := self.local):
            return local.read_bytes()
        filesystem, path = self.filesystem()
        try:
            return filesystem.cat_file(path, start=start, end=stop)
        except Exception as error:
            if is_beyond_end(error):
                return b""
            raise

    @contextmanager
    def writer(self, durable: bool = True) -> Iterator[IO[bytes]]:
        """A file that appears whole when the block ends, or not at all; if `durable`, past a power cut."""
        filesystem, path = self.filesystem()
        if not stores.has_folders(filesystem):
            with stores.upload(filesystem, path) as file:
                yield file
            return
        partial = _partial_name(path)
        self.sibling("").make_folder(durable)
        try:
            with Path(partial).open("wb") if self.local else filesystem.open(partial, "wb") as file:
                yield file
            if self.local:
                disk.replace(Path(partial), Path(path), durable)
            else:
                stores.rename(filesystem, partial, path)
        except BaseException as error:
            with suppress(OSError):
                filesystem.rm_file(partial)
            if isinstance(error, OSError) and error.errno:
                error.filename = str(self)
            raise

    def write(self, *parts: Any, durable: bool = True) -> None:
        """Store the buffers `parts` as one object, atomically."""
        filesystem, path = self.filesystem()
        if stores.has_folders(filesystem):
            with self.writer(durable) as file:
                for part in parts:
                    file.write(part)
        elif fences := passed_fences(self.url):
            stores.put_fenced(filesystem, path, b"".join(parts), fences)
        else:
            filesystem.pipe_file(path, b"".join(parts))

    def create(self, data: bytes) -> bool:
        """Store an object atomically and durably, unless another has its name. Returns whether it did."""
        self.sibling("").make_folder()
        if not (path := self.local):
            passed_fences(self.url)
            # A request that was applied, and then repeated since its answer was lost, is refused too.
            return stores.put_new(*self.filesystem(), data) or self.read() == data
        partial = Path(_partial_name(path))
        try:
            partial.write_bytes(data)
            return disk.create(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def make_folder(self, durable: bool = True) -> None:
        """Never a bucket."""
        if local := self.local:
            disk.make_folder(local.absolute(), durable)
            return
        filesystem, path = self.filesystem()
        if stores.has_folders(filesystem):
            filesystem.makedirs(path, exist_ok=True)

    def copy_to(self, target: "Location") -> None:
        """Copy this file or folder within its file system, if it exists."""
        for name in self.files():
            (self / name).copy_file_to(target / name)

    def copy_file_to(self, target: "Location") -> None:
        """Durably; on a disk, by a hard link if it can."""
        target.sibling("").make_folder()
        if not (self.local and target.local):
            passed_fences(target.url)
            stores.copy(*self.filesystem(), target.filesystem()[1])
        elif not disk.link(self.local, Path(_partial_name(target.local)), target.local):
            with self.open() as original, target.writer() as file:
                shutil.copyfileobj(original, file)

    def remove(self) -> None:
        """Delete this file, or this folder with all that it holds, if it exists."""
        if not self.local:
            passed_fences(self.url)
            stores.remove_tree(*self.filesystem())
        elif self.local.is_dir() and not self.local.is_symlink():
            with suppress(FileNotFoundError):
                shutil.rmtree(self.local)
        else:
            self.remove_file()

    def remove_file(self) -> None:
        passed_fences(self.url)
        filesystem, path = self.filesystem()
        with suppress(FileNotFoundError, NotADirectoryError):
            filesystem.rm_file(path)

    def remove_if_empty(self) -> None:
        filesystem, path = self.filesystem()
        if stores.has_folders(filesystem):
            with suppress(OSError):
                filesystem.rmdir(path)


Place: TypeAlias = str | os.PathLike[str] | Location
