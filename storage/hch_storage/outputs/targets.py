"""Where a command may write its output."""

from hch_core.errors import InputError
from hch_storage.folder.record import CONTENT, RECORD
from hch_storage.objects.location import Location


def output_file(out: str, *inputs: str | Location) -> Location:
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
