"""`latest`: it names the training of a series' latest version, for programs that read the folder.

In a series of format 3 or older, it is what says which run is the latest.
"""

import json

from hch_storage.folder.names import LATEST
from hch_storage.objects.checksums import damaged
from hch_storage.objects.formats import Format
from hch_storage.objects.location import Location

_FORMAT = Format("hch-latest", "a pointer to a run")


def pointed_name(root: Location) -> str | None:
    """None where there is no pointer."""
    pointer = root / LATEST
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
    return str(name)


def point_to(root: Location, name: str) -> None:
    content = {"format": _FORMAT.name, "format_version": _FORMAT.version, "run": name}
    (root / LATEST).write(json.dumps(content).encode())
