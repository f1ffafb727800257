"""run.json: what a folder was asked to hold, and how far it has come."""

import json
import uuid
from dataclasses import dataclass, field
from typing import Any

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.objects.sealed import damaged, json_checksum

RECORD = "run.json"
DATA = "data.zarr"
CODES = "codes.zarr"
MODEL = "model.npz"
TRUTH = "truth.zarr"
ADDED = "added"
SCRATCH = "scratch"
CONTENT = (DATA, CODES, MODEL, TRUTH, ADDED, SCRATCH)

_FORMAT = "hch-run"
_VERSION = 1


@dataclass
class Record:
    """Replaced whole and atomically, after the objects that it lists are stored."""

    source: str  # without credentials
    request: dict[str, Any]  # all that decides the result: settings, options and fingerprints
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)  # finished ones: seconds and summary
    checkpoint: dict[str, Any] = field(default_factory=dict)  # of the stage under way
    added: list[dict[str, Any]] = field(default_factory=list)
    complete: bool = False
    damaged: bool = False  # resuming failed on a damaged object
    folder: str = ""  # the subfolder with the files, while they replace an older run's

    @property
    def summaries(self) -> dict[str, dict[str, Any]]:
        return {name: stage["summary"] for name, stage in self.stages.items()}

    def write(self, folder: Location) -> None:
        content = json.loads(json.dumps(vars(self)))
        stamped = {
            "format": _FORMAT,
            "format_version": _VERSION,
            **content,
            "checksum": json_checksum(content),
        }
        (folder / RECORD).write(json.dumps(stamped, indent=1).encode(), durable=True)

    @classmethod
    def read(cls, folder: Location) -> "Record | None":
        """None where the folder has no record."""
        location = folder / RECORD
        try:
            content = json.loads(location.read())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            content = None
        if not isinstance(content, dict) or content.pop("format", None) != _FORMAT:
            if {DATA, MODEL} <= set(folder.names()):
                raise damaged(location, "cannot be read")
            raise InputError(f"{location}: is not the record of an HCH run. Choose another folder.")
        check_version(location, content.pop("format_version", None), _VERSION)
        if content.pop("checksum", None) != json_checksum(content):
            raise damaged(location, "does not match its checksum")
        return cls(**content)


def check_version(location: Location, found: Any, known: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise damaged(location, "names no format version")
    if found > known:
        raise InputError(
            f"{location}: has format version {found}, and this release reads up to version {known}. "
            "Upgrade hch."
        )
