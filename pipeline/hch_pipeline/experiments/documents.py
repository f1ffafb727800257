"""JSON files that name their format and version, and appear whole or not at all."""

import json
from typing import Any

from hch_storage.folder.record import check_version
from hch_storage.objects.location import Location
from hch_storage.objects.sealed import json_checksum

_VERSION = 1


def write_document(location: Location, form: str, content: dict[str, Any]) -> None:
    stamped = {"format": form, "format_version": _VERSION, **content, "checksum": json_checksum(content)}
    location.write(json.dumps(stamped).encode(), durable=True)


def read_document(location: Location, form: str) -> dict[str, Any] | None:
    """None unless the file is there, of that format, and as it was written."""
    try:
        content = json.loads(location.read())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    if not isinstance(content, dict) or content.pop("format", None) != form:
        return None
    check_version(location, content.pop("format_version", None), _VERSION)
    return content if content.pop("checksum", None) == json_checksum(content) else None
