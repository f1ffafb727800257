"""Apache Iceberg tables, through `pyiceberg`."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.managed.spool import Scan, ScannedFile, mark_of
from hch_storage.sources.refusals import listed

METADATA = "metadata"
METADATA_FILE = re.compile(r"v?(\d+)(-[\w-]+)?(\.gz)?\.metadata\.json(\.gz)?")
DATA_FILE = re.compile(r"\d{5}-\d+-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[-\d]*(-deletes)?\.parquet")


def scan_iceberg(root: Location) -> Scan:
    return scan_version(str(root), _newest_metadata(root))


def scan_version(name: str, metadata: Location) -> Scan:
    """The table as that metadata file has it."""
    try:
        from pyiceberg.transforms import IdentityTransform

        from hch_storage.sources.managed.iceberg_files import open_table
    except ImportError:
        raise InputError(
            f"{name}: is an Apache Iceberg table, which needs pyiceberg. "
            "Install the `iceberg` extra, or the package pyiceberg."
        ) from None

    table = open_table(metadata)
    try:
        tasks = _oldest_first(table)
    except FileNotFoundError:
        raise InputError(
            f"{name}: is an Apache Iceberg table whose metadata names files that are gone, under"
            f" {Location(table.location())}. Put the table back there, or export it as Parquet."
        ) from None
    home, files = table.location().rstrip("/") + "/", {}
    for task in tasks:
        deletions = sorted(each.file_path for each in task.delete_files)
        mark = mark_of(task.file.file_path, deletions, table.schema().schema_id)
        files[task.file.file_path.removeprefix(home)] = ScannedFile(partial(_batches, table, task), mark)
    plain = [field for field in table.spec().fields if isinstance(field.transform, IdentityTransform)]
    partitions = tuple(table.schema().find_field(field.source_id).name for field in plain)
    return Scan(name, files, partitions)


def _newest_metadata(root: Location) -> Location:
    """Only a catalog knows which of two with one number won, and which of two tables in one folder lives."""
    versions = defaultdict(list)
    for name in (root / METADATA).names():
        if found := METADATA_FILE.fullmatch(name):
            versions[int(found[1])].append(name)
    for rivals in (versions[max(versions)], versions[min(versions)]):
        if len(rivals) > 1:
            raise InputError(
                f"{root}: is an Apache Iceberg table with rival versions: {listed(rivals)}."
                " Give the .metadata.json file that its catalog names."
            )
    newest = versions[max(versions)][0]
    if not newest.startswith("v"):  # a table without a catalog commits by giving the file such a name
        logging.getLogger("hch").warning(
            f"{root}: is read as {newest} has it. Only its catalog knows whether that version was committed,"
            " and is the latest. To be sure, give the .metadata.json file that the catalog names."
        )
    return root / METADATA / newest


def check_not_orphaned(path: str) -> None:
    """For a Parquet file that is in no table that could be found, as after write.metadata.path was set."""
    folder, _, name = path.rpartition("/")
    if DATA_FILE.fullmatch(name) and "data" in folder.split("/"):
        raise InputError(
            f"{Location(folder)}: holds files of an Apache Iceberg table whose metadata is elsewhere, so some"
            " rows may be deleted ones. Give the .metadata.json file that its catalog names. If they are"
            " plain files, give them other names."
        )


def _oldest_first(table: Any) -> list[Any]:
    """A task for each live file."""
    snapshot = table.current_snapshot()
    commits = {
        entry.data_file.file_path: entry.sequence_number or 0
        for manifest in (snapshot.manifests(table.io) if snapshot else ())
        for entry in manifest.fetch_manifest_entry(table.io)
    }
    return sorted(table.scan().plan_files(), key=lambda task: commits[task.file.file_path])


def _batches(table: Any, task: Any) -> Iterator[Any]:
    """A file at a time: given all the tasks, pyiceberg reads them all ahead into memory."""
    from pyiceberg.expressions import AlwaysTrue
    from pyiceberg.io.pyarrow import ArrowScan, schema_to_pyarrow

    scan = ArrowScan(table.metadata, table.io, table.schema(), AlwaysTrue())
    schema = schema_to_pyarrow(table.schema())
    yield from (batch.cast(schema) for batch in scan.to_record_batches([task]))
