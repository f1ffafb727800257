"""What a training notes of its source's files, for a later sync."""

from collections.abc import Mapping

from hch_pipeline.inputs.opening import Inputs
from hch_storage.folder.source_files import WHOLE, SourceFile, SourceFiles
from hch_storage.folder.summaries import IngestSummary
from hch_storage.objects.location import Location
from hch_storage.sources.fingerprints import Described, Fingerprint
from hch_storage.sources.in_memory import InMemoryTable, TableFile
from hch_storage.sources.managed.spool import mark_of
from hch_storage.sources.named import NAMES
from hch_storage.tables.table import Given

_OF_THE_ROWS = ("source", "ids", "labels")


def place_of(source: Given) -> str:
    """So that any working folder finds it; empty for data in memory."""
    if not isinstance(source, str):
        return ""
    location = Location(source)
    return source if source in NAMES and not location.exists() else str(location.absolute())


def whole_file(fingerprints: Mapping[str, str], rows: int) -> SourceFile:
    return SourceFile(mark=" ".join(fingerprints.get(part, "") for part in _OF_THE_ROWS), rows=rows)


def contents_of(inputs: Inputs, fingerprints: Mapping[str, str]) -> str:
    """What stands for the source. For a Delta or Iceberg table, that must be known without reading it."""
    marks = [file.mark for file in _table_files(inputs)]
    return mark_of(*marks) if marks else fingerprints["source"]


def _table_files(inputs: Inputs) -> tuple[TableFile, ...]:
    files = inputs.files["source"]
    return files[0].files if len(files) == 1 and isinstance(files[0], InMemoryTable) else ()


def source_files(
    source: Given, inputs: Inputs, fingerprints: Mapping[str, str], ingested: IngestSummary, stored_rows: int
) -> SourceFiles:
    """Each file by itself, if nothing else decides the rows."""
    shards, found = inputs.source.shards, fingerprints["source"]
    facts = found.files if isinstance(found, Fingerprint) else []
    facts = facts or [Described(0, "", file.mark) for file in _table_files(inputs)]
    is_alone = not fingerprints.keys() & {"ids", "labels"}
    if is_alone and shards and len(shards) == len(facts) == len(ingested.shard_rows):
        files = {name: SourceFile(*each, rows) for (name, rows), each in zip(shards, facts, strict=True)}
        return SourceFiles.in_order(place_of(source), files, ingested.shard_rows)
    whole = whole_file(fingerprints, inputs.source.rows.vectors.shape[0])
    return SourceFiles.in_order(place_of(source), {WHOLE: whole}, [stored_rows])
