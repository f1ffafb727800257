"""Apache Iceberg tables, through `pyiceberg`."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.managed.spool import Scan
from hch_storage.sources.refusals import listed

METADATA = "metadata"
METADATA_FILE = re.compile(r"v?(\d+)(-[\w-]+)?(\.gz)?\.metadata\.json")


def scan_iceberg(root: Location, chosen: Collection[str] | None) -> Scan:
    """The live rows; with `chosen`, those in the files of these paths within the table."""
    return scan_version(str(root), _newest_metadata(root), chosen)


def scan_version(name: str, metadata: Location, chosen: Collection[str] | None = None) -> Scan:
    """The table as that metadata file has it."""
    try:
        from pyiceberg.table import StaticTable
        from pyiceberg.transforms import IdentityTransform
    except ImportError:
        raise InputError(
            f"{name}: is an Apache Iceberg table, which needs pyiceberg. "
            "Install the `iceberg` extra, or the package pyiceberg."
        ) from None

    table = StaticTable.from_metadata(str(metadata.absolute()), _properties(metadata))
    try:
        tasks = _oldest_first(table)
    except FileNotFoundError:
        raise InputError(
            f"{name}: is an Apache Iceberg table whose metadata names files that are gone, under"
            f" {Location(table.location())}. Put the table back there, or export it as Parquet."
        ) from None
    if chosen is not None:
        home = table.location().rstrip("/") + "/"
        if not all(task.file.file_path.startswith(home) for task in tasks):
            raise InputError(f"{name}: is an Apache Iceberg table with files elsewhere. Give its own folder.")
        tasks = [task for task in tasks if task.file.file_path.removeprefix(home) in chosen]
    plain = [field for field in table.spec().fields if isinstance(field.transform, IdentityTransform)]
    partitions = tuple(table.schema().find_field(field.source_id).name for field in plain)
    return Scan(name, _batches(table, tasks), partitions)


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
    return root / METADATA / versions[max(versions)][0]


def _properties(location: Location) -> dict[str, str]:
    """A remote table goes through fsspec, so it finds the keys and endpoint that other sources find."""
    if location.local:
        return {}
    given = location.filesystem()[0].storage_options
    names = {"key": "s3.access-key-id", "secret": "s3.secret-access-key"}
    keys = {theirs: given[ours] for ours, theirs in names.items() if ours in given}
    return {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO", **keys}


def _oldest_first(table: Any) -> list[Any]:
    """A task for each live file."""
    snapshot = table.current_snapshot()
    commits = {
        entry.data_file.file_path: entry.sequence_number or 0
        for manifest in (snapshot.manifests(table.io) if snapshot else ())
        for entry in manifest.fetch_manifest_entry(table.io)
    }
    return sorted(table.scan().plan_files(), key=lambda task: commits[task.file.file_path])


def _batches(table: Any, tasks: list[Any]) -> Iterator[Any]:
    """A file at a time: given all the tasks, pyiceberg reads them all ahead into memory."""
    from pyiceberg.expressions import AlwaysTrue
    from pyiceberg.io.pyarrow import ArrowScan, schema_to_pyarrow

    scan = ArrowScan(table.metadata, table.io, table.schema(), AlwaysTrue())
    schema = schema_to_pyarrow(table.schema())
    for task in tasks:
        yield from (batch.cast(schema) for batch in scan.to_record_batches([task]))
