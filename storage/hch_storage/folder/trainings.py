"""The trainings in a run's folder: published, unfinished, or finished and not accepted."""

from contextlib import suppress
from typing import NamedTuple

from hch_core.errors import InputError
from hch_storage.folder.names import RECORD, TRAINING_NAME, training_name
from hch_storage.folder.record import Record
from hch_storage.objects.location import Location


class TrainingFolder(NamedTuple):
    name: str
    record: Record


def training_names(root: Location) -> list[str]:
    """Newest first."""
    return sorted(filter(TRAINING_NAME.fullmatch, root.names()), key=_number, reverse=True)


def read_trainings(root: Location) -> list[TrainingFolder]:
    """Those with a record that this release can read, newest first."""
    found = []
    for name in training_names(root):
        with suppress(InputError):
            if record := Record.read(root / name / RECORD):
                found.append(TrainingFolder(name, record))
    return found


def next_training_name(root: Location) -> str:
    return training_name(max(map(_number, training_names(root)), default=0) + 1)


def _number(name: str) -> int:
    return int(name.partition("-")[0])
