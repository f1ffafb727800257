"""Opening the run that a command names."""

from collections.abc import Iterator
from contextlib import contextmanager

from hch_storage.folder.reader import RunReader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location


@contextmanager
def finished_run(run: str, trained: bool = True) -> Iterator[RunReader]:
    with storage_faults(location := Location(run)):
        yield RunReader.open(location, trained)
