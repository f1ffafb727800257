"""Stored formats. Each file names its format and version; older versions are upgraded as they are read."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from hch_core.errors import InputError
from hch_storage.objects.checksums import damaged, json_checksum
from hch_storage.objects.location import Location

Content: TypeAlias = dict[str, Any]


class ForeignFileError(InputError):
    """A file of another format stands where one of ours should."""


@dataclass(frozen=True)
class Format:
    """`migrations[0]` turns the content of version 1 into that of version 2, and so on."""

    name: str
    title: str  # for messages
    migrations: tuple[Callable[[Content], Content], ...] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def upgraded(self, location: Location, version: Any, content: Content) -> Content:
        """`content`, which a file of that `version` held, as this release would have written it."""
        self.check_version(location, version)
        for migrate in self.migrations[version - 1 :]:
            content = migrate(content)
        return content

    def check_version(self, location: Location, version: Any) -> None:
        if not isinstance(version, int) or version < 1:
            raise damaged(location, "names no format version")
        if version > self.version:
            raise InputError(
                f"{location}: has format version {version}, and this release reads up to version "
                f"{self.version}. Upgrade hch."
            )

    def write(self, location: Location, content: Content) -> None:
        """As JSON with a checksum; the file appears whole or not at all."""
        location.write(self.encoded(content))

    def encoded(self, content: Content) -> bytes:
        content = json.loads(json.dumps(content))  # as it will be read
        stamped = {"format": self.name, "format_version": self.version, **content}
        stamped["checksum"] = json_checksum(content)
        return json.dumps(stamped).encode()

    def read(self, location: Location) -> Content | None:
        """What `write` stored; None where there is no file."""
        try:
            data = location.read()
            content = json.loads(data)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except ValueError:
            if f'"{self.name}"'.encode() in data[:64]:
                raise damaged(location, "cannot be read") from None
            content = None
        if not isinstance(content, dict) or content.pop("format", None) != self.name:
            raise ForeignFileError(f"{location}: is not {self.title}. Choose another folder.")
        self.check_version(location, version := content.pop("format_version", None))
        if content.pop("checksum", None) != json_checksum(content):
            raise damaged(location, "does not match its checksum")
        return self.upgraded(location, version, content)
