"""Where a command may write its output: never over an input, and never into a run's own files."""

from collections.abc import Iterable

from hch_core.errors import InputError
from hch_storage.folder.record import CONTENT, RECORD
from hch_storage.folder.series import LATEST
from hch_storage.objects.location import Location
from hch_storage.sources.in_memory import Readable


def output_file(out: str) -> Location:
    """The place for one file."""
    target = Location(out)
    if target.is_folder():
        raise InputError(f"{target}: is a folder. Give --out the name of a file.")
    place = Location(str(target.local.resolve())) if target.local else target
    while (name := place.name) and (folder := place.sibling("")).url not in ("", place.url):
        in_run = name in (RECORD, *CONTENT) and place.sibling(RECORD).exists()
        if in_run or (name == LATEST and place.exists() and not place.is_folder()):
            raise InputError(
                f"{target}: would overwrite a part of the run in {folder}. Choose another --out."
            )
        place = folder
    return target


def check_no_input(targets: Iterable[Location], inputs: Iterable[Readable]) -> None:
    """`inputs` are all the files that are read. A folder, such as a Zarr store, stands for all in it."""
    read = {_canonical(place): place for place in inputs if isinstance(place, Location)}
    for target in targets:
        own = _canonical(target)
        if found := next(
            (place for path, place in read.items() if own.startswith(path) or path.startswith(own)), None
        ):
            raise InputError(
                f"{target}: would overwrite this command's input, {found}. Choose another --out."
            )


def _canonical(location: Location) -> str:
    """The same for every way to spell a place."""
    if location.local:
        return f"{location.local.resolve()}/"
    filesystem, path = location.filesystem()
    return f"{type(filesystem).__name__}:{path.rstrip('/')}/"
