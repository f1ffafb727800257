"""Opening the run that a command names, and guarding its output."""

from collections.abc import Iterator
from contextlib import contextmanager

from hch_core.errors import InputError
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import CONTENT, RECORD
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location


@contextmanager
def finished_run(run: str, trained: bool = True) -> Iterator[RunReader]:
    with storage_faults(location := Location(run)):
        yield RunReader.open(location, trained)


def output(out: str, *inputs: str | Location) -> Location:
    """Where to write one file; never over an input, or over a part of a run that is one."""
    target = Location(out)
    if target.is_folder():
        raise InputError(f"{target}: is a folder. Give --out the name of a file.")
    for place in map(Location.of, inputs):
        parts = [_canonical(place / name) for name in (RECORD, *CONTENT)]
        if _canonical(target) == _canonical(place) or _canonical(target).startswith(tuple(parts)):
            raise InputError(
                f"{target}: would overwrite this command's input, {place}. Choose another --out."
            )
    return target


def _canonical(location: Location) -> str:
    return f"{location.local.resolve() if location.local else location}/"
