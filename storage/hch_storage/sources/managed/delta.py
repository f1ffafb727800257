"""Delta Lake tables, through `deltalake`."""

from collections.abc import Collection
from typing import Any
from urllib.parse import unquote

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.managed.spool import Scan

LOG = "_delta_log"
_IN_ORDER = {"datafusion.execution.target_partitions": "1"}  # else the files race each other


def scan_delta(root: Location, chosen: Collection[str] | None) -> Scan:
    """The live rows; with `chosen`, those in the files of these paths within the table."""
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{root}: is a Delta Lake table, which needs deltalake. "
            "Install the `delta` extra, or the package deltalake."
        ) from None
    import pyarrow as pa

    table = deltalake.DeltaTable(*_address(root))
    partitions = tuple(table.metadata().partition_columns)
    actions = pa.table(table.get_add_actions()).select(["modification_time", "path"]).to_pylist()
    written = {unquote(action["path"]): action["modification_time"] for action in actions}
    live = sorted(written, key=lambda path: (written[path], path))
    wanted = [path for path in live if chosen is None or path in chosen]
    try:
        dataset = table.to_pyarrow_dataset()
    except deltalake.exceptions.DeltaProtocolError:  # column mapping and deletion vectors need its SQL engine
        if wanted != live:
            raise InputError(
                f"{root}: is a Delta Lake table that can only be read whole. Give the table's own folder."
            ) from None
        rows = deltalake.QueryBuilder(_IN_ORDER).register("t", table).execute("SELECT * FROM t")
        return Scan(str(root), pa.RecordBatchReader.from_stream(rows), partitions)
    files = {file.path: file for file in dataset.get_fragments()}
    batches = (
        batch for path in wanted for batch in files[path].to_batches(dataset.schema, use_threads=False)
    )
    return Scan(str(root), batches, partitions)


def _address(root: Location) -> tuple[str, None, dict[str, Any]]:
    """The URL, the version and the storage options. Keys within a URL are our own spelling."""
    if root.local:
        return root.local.resolve().as_uri(), None, {}
    filesystem = root.filesystem()[0]
    given = filesystem.storage_options
    names = {"key": "AWS_ACCESS_KEY_ID", "secret": "AWS_SECRET_ACCESS_KEY"}
    options = {theirs: given[ours] for ours, theirs in names.items() if ours in given}
    endpoint = filesystem.s3.meta.endpoint_url if root.url.startswith(("s3://", "s3a://")) else ""
    if endpoint.startswith("http://"):  # the user's own store, which deltalake would refuse for lack of TLS
        options |= {"AWS_ENDPOINT_URL": endpoint, "AWS_ALLOW_HTTP": "true"}
    return str(root), None, options
