"""Where a command may write its output: never over an input, and never into a run's own files."""

from collections.abc import Iterable

from hch_core.errors import InputError
from hch_storage.folder.names import LATEST, RECORD
from hch_storage.folder.removal import is_run_file
from hch_storage.objects.location import Location
from hch_storage.tables.table import Readable


def output_file(out: str) -> Location:
    """The path for one file."""
    target = Location(out)
    if target.is_folder():
        raise InputError(f"{target}: is a folder. Give --out the name of a file.")
    path = Location(str(target.local.resolve())) if target.local else target
    while (name := path.name) and (folder := path.sibling("")).url not in ("", path.url):
        in_run = is_run_file(name) and path.sibling(RECORD).is_visible()
        if in_run or (name == LATEST and path.is_visible() and not path.is_folder()):
            raise InputError(
                f"{target}: would overwrite a part of the run in {folder}. Choose another --out."
            )
        path = folder
    return target


def check_no_input(targets: Iterable[Location], inputs: Iterable[Readable]) -> None:
    """`inputs` are all the files that are read. A folder, such as a Zarr store, stands for all in it."""
    read = {canonical(file): file for file in inputs if isinstance(file, Location)}
    for target in targets:
        written = canonical(target)
        for path, file in read.items():
            if written.startswith(path) or path.startswith(written):
                raise InputError(
                    f"{target}: would overwrite this command's input, {file}. Choose another --out."
                )


def canonical(location: Location) -> str:
    """The same for every way to spell a path."""
    if location.local:
        return f"{location.local.resolve()}/"
    filesystem, path = location.filesystem()
    return f"{type(filesystem).__name__}:{path.rstrip('/')}/"
