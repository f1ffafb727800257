"""A folder of runs, with a pointer to the latest good one."""

import json

from hch_storage.folder.record import check_version
from hch_storage.objects.location import Location
from hch_storage.objects.sealed import damaged

LATEST = "latest"
_FORMAT = "hch-latest"
_VERSION = 1


def latest(out: Location) -> Location | None:
    """The run that the pointer in `out` names; None where there is no pointer."""
    pointer = out / LATEST
    try:
        content = json.loads(pointer.read())
        ours, version, name = content["format"] == _FORMAT, content["format_version"], content["run"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise damaged(pointer, "is not a pointer to a run")
    check_version(pointer, version, _VERSION)
    return out / name


def point_to(out: Location, name: str) -> None:
    content = {"format": _FORMAT, "format_version": _VERSION, "run": name}
    (out / LATEST).write(json.dumps(content).encode(), durable=True)
