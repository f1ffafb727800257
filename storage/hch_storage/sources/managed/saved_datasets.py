"""What `save_to_disk` of Hugging Face's `datasets` writes: Arrow streams, and JSON that lists them."""

import json
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

from hch_storage.objects.location import Location
from hch_storage.sources.managed.spool import Scan, ScannedFile
from hch_storage.sources.streams import Plain

_STATE, _INFO, _SPLITS = "state.json", "dataset_info.json", "dataset_dict.json"


def saved_scans(folder: Location, names: Collection[str]) -> dict[str, Scan]:
    """A scan under each split's subfolder; none unless the folder, which holds `names`, is such a set."""
    if _SPLITS in names:
        splits = json.loads((folder / _SPLITS).read())["splits"]
        return {f"{split}/": _scan(folder / split) for split in splits}
    if _STATE in names and _INFO in names:
        return {"": _scan(folder)}
    return {}


def _scan(folder: Location) -> Scan:
    return Scan(str(folder), {"": ScannedFile(partial(_batches, folder))})


def _batches(folder: Location) -> Iterator[Any]:
    from pyarrow import ipc

    for entry in json.loads((folder / _STATE).read())["_data_files"]:
        with Plain(folder / entry["filename"]).open() as file:
            yield from ipc.open_stream(file)
