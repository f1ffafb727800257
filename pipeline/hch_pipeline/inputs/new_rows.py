"""Rows that are to join a run: read as its source was, and given its order of columns and its types."""

from collections.abc import Mapping
from dataclasses import replace

from hch_core.arrays import TEXT
from hch_core.metrics import check_comparable
from hch_pipeline.inputs.opening import fitted
from hch_pipeline.inputs.remembered import has_hex_ids
from hch_pipeline.progress import log
from hch_storage.folder.reader import RunReader
from hch_storage.sources.declared_types import check_kept, declared_types
from hch_storage.sources.metadata import conformed
from hch_storage.sources.refusals import listed
from hch_storage.tables.table import Table, Wanted


def wanted_by(reader: RunReader, metadata: tuple[str, ...], types: Mapping[str, str]) -> Wanted:
    """The `types` are those given now. Those of the training hold too."""
    first = reader.datasets[0]
    check_kept(types, metadata)
    return Wanted(
        first.column_names,
        text_ids=first.own_ids and reader.fragments[0].ids.dtype == TEXT,
        hex_ids=has_hex_ids(reader),
        metadata=metadata,
        reads_metadata=True,
        partial_labels=reader.record.uses_labels,
        types=declared_types(reader.record.request["options"].get("types")) | dict(types),
    )


def for_run(table: Table, reader: RunReader, wanted: Wanted) -> Table:
    first = reader.datasets[0]
    table = fitted(table, first.vectors.shape[1], first.column_names)
    if missing := [name for name in reader.source_columns if name not in table.metadata]:
        log.warning(
            f"{table.name}: lacks the run's metadata {listed(missing)}, so its rows have no value there"
        )
    labels = next((data.arrays["labels"] for data in reader.datasets if "labels" in data.arrays), None)
    if table.labels and labels:
        check_comparable(table.name, labels, table.labels)
    own = {name: column for name, column in table.metadata.items() if name in wanted.metadata}
    return conformed(replace(table, metadata=own), reader.metadata, wanted.types)
