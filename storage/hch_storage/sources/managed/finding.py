"""Putting a table's live rows in the place of its files, which include old and uncommitted rows."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cache
from typing import NoReturn

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.in_memory import InMemoryTable
from hch_storage.sources.managed.delta import LOG, scan_delta
from hch_storage.sources.managed.iceberg import (
    METADATA,
    METADATA_FILE,
    check_not_orphaned,
    scan_iceberg,
    scan_version,
)
from hch_storage.sources.managed.saved_datasets import saved_scans
from hch_storage.sources.managed.spool import Scan, spooled
from hch_storage.tables.table import Readable

Scanner = Callable[[Location], Scan]

_HUDI = ".hoodie"


def table_in_folder(folder: Location, names: Collection[str]) -> dict[str, InMemoryTable]:
    """The rows of the table whose own folder this is, under file names; none if it is no table."""
    if scan := _scan_of_folder(folder, names):
        return spooled(scan)
    return {
        subfolder + name: rows
        for subfolder, scan in saved_scans(folder, names).items()
        for name, rows in spooled(scan).items()
    }


def _scan_of_folder(folder: Location, names: Collection[str]) -> Scan | None:
    scanner = _scanner_of(folder) if {LOG, METADATA, _HUDI}.intersection(names) else None
    return scanner(folder) if scanner else None


def scan_of(place: Location) -> Scan | None:
    """Of a Delta or Iceberg table, by its own folder or a metadata file."""
    if METADATA_FILE.fullmatch(place.name):
        return scan_version(str(place), place)
    return _scan_of_folder(place, place.names()) if place.is_folder() else None


def table_in_file(file: Location) -> dict[str, InMemoryTable]:
    """The same for a metadata file of Iceberg."""
    return spooled(scan_version(str(file), file)) if METADATA_FILE.fullmatch(file.name) else {}


def with_live_rows(
    members: Mapping[str, Location], listed_whole: Location | None = None
) -> dict[str, Readable]:
    """The files of a folder or glob, where those within a table have given way to their live rows.

    Of a folder that was `listed_whole`, the names tell whether any subfolder may be a table.
    """
    has_marks = any({LOG, METADATA, _HUDI}.intersection(name.split("/")[:-1]) for name in members)
    plain = _full_path(listed_whole / "file").removesuffix("file") if listed_whole and not has_marks else None

    @cache
    def scanner_of(folder: Location) -> Scanner | None:
        return None if plain and folder.url.startswith(plain) else _scanner_of(folder)

    paths = {name: _full_path(file) for name, file in members.items()}
    tables: dict[str, dict[str, str]] = defaultdict(dict)  # for each root, each member's path within it
    for name, path in paths.items():
        if name.endswith(".parquet") and not path.startswith(("http://", "https://")):
            root = next((folder for folder in _folders_above(path) if scanner_of(Location(folder))), None)
            if root is None:
                check_not_orphaned(path)
            else:
                tables[root][name] = path.removeprefix(root + "/")
    inside = tuple(root + "/" for root in tables)
    found: dict[str, Readable] = {
        name: file for name, file in members.items() if not paths[name].startswith(inside)
    }
    for root, within in tables.items():
        name, path = next(iter(within.items()))
        prefix = name.removesuffix(path) if name.endswith(path) else ""
        scanner = scanner_of(Location(root))
        assert scanner is not None
        scan = scanner(Location(root))
        if any("://" in path or path.startswith("/") for path in scan.files):
            raise InputError(f"{Location(root)}: is a table with files elsewhere. Give its own folder.")
        rows = spooled(scan.only(set(within.values())))
        found |= {prefix + file: table for file, table in rows.items()}
    return found


def _full_path(file: Location) -> str:
    return str(file.local.parent.resolve() / file.local.name) if file.local else file.url


def _folders_above(path: str) -> list[str]:
    """Nearest first, up to a bucket or a folder at the top of a disk."""
    scheme, mark, rest = path.rpartition("://")
    parts = rest.split("/")
    folders = ("/".join(parts[:length]) for length in range(len(parts) - 1, 0, -1))
    return [scheme + mark + folder for folder in folders if folder]


def _scanner_of(folder: Location) -> Scanner | None:
    with suppress(PermissionError):  # keys may reach no higher than the files
        if (folder / LOG).exists():
            return scan_delta
        if (folder / _HUDI).exists():
            return _refuse_hudi
        if any(map(METADATA_FILE.fullmatch, (folder / METADATA).names())):
            return scan_iceberg
    return None


def _refuse_hudi(root: Location) -> NoReturn:
    raise InputError(
        f"{root}: is an Apache Hudi table, whose files include old rows."
        " Read the table with its own library, and save it as plain Parquet."
    )
