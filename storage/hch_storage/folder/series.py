"""A folder of runs, with a pointer to the latest good one."""

import json
import re

from hch_storage.objects.checksums import damaged
from hch_storage.objects.formats import Format
from hch_storage.objects.location import Location

LATEST = "latest"
RUN_NAME = re.compile(r"(\d{4,})-\d{8}T\d{6}Z")
_FORMAT = Format("hch-latest", "a pointer to a run")  # without a checksum, so that it can be edited by hand


def latest(out: Location) -> Location | None:
    """The run that the pointer in `out` names; None where there is no pointer."""
    pointer = out / LATEST
    try:
        content = json.loads(pointer.read())
        ours, version, name = content["format"] == _FORMAT.name, content["format_version"], content["run"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise damaged(pointer, f"is not {_FORMAT.title}")
    _FORMAT.check_version(pointer, version)
    return out / name


def point_to(out: Location, name: str) -> None:
    content = {"format": _FORMAT.name, "format_version": _FORMAT.version, "run": name}
    (out / LATEST).write(json.dumps(content).encode())
