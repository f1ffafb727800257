"""Where the Place set is. The process that trains looks it up, so Prefect never stores its URL."""

import os

from hch_core.errors import InputError
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location

PLACE = "place"
_FILE = "data/Places205_AlexNet_fc7_PCA128.mat"


def place_source() -> str:
    location = Location(os.environ.get("HCH_PLACE_SOURCE") or _FILE).absolute()
    with storage_faults(location):
        if not location.exists():
            raise InputError(
                f"{location}: no such file. Put the Place features there, or set HCH_PLACE_SOURCE to their "
                "path or URL for the process that runs the flow."
            )
    return location.url
