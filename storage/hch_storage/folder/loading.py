"""A reader from a manifest or from a training's record, and a manifest from a reader."""

from collections.abc import Callable
from dataclasses import replace

from hch_core.numerics.threads import on_threads
from hch_storage.folder.dataset import Dataset
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.grouped import GroupedCodes
from hch_storage.folder.logs import Log, LogPiece
from hch_storage.folder.manifest import Manifest, StoredFile
from hch_storage.folder.names import CODES, DELETIONS, EDITS, FINE, FRAGMENTS, RECORDS, SOURCES, UPDATES
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record
from hch_storage.folder.summaries import EncodeSummary, IngestSummary
from hch_storage.folder.trained import Trained
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray

_REQUESTS = 16  # at once, to a store


def loaded(root: Location, manifest: Manifest, known: RunReader | None = None) -> RunReader:
    """What the version shares with the `known` one is not read again."""
    assert manifest.record
    shared: dict = {}
    if known and known.root == root:
        files = [known.training, *known.fragments, *(piece for log in known.logs for piece in log.pieces)]
        shared = {each.file: each for each in files}  # type: ignore[attr-defined]

    def read(file: StoredFile) -> Trained | Fragment:
        return (
            Trained.read(root, manifest.training, file)
            if file == manifest.record
            else Fragment.read(root, file)
        )

    missing = [file for file in (manifest.record, *manifest.fragments) if file not in shared]
    shared |= zip(missing, on_threads(1 if root.local else _REQUESTS)(read, missing), strict=True)

    def log_of(files: tuple[StoredFile, ...]) -> Log:
        return Log(tuple(shared.get(file) or LogPiece(root, file) for file in files))

    fragments = tuple(shared[file] for file in manifest.fragments)
    logs = log_of(manifest.deletions), log_of(manifest.edits), log_of(manifest.sources)
    updates = {name: log_of(files) for name, files in manifest.updates.items()}
    return RunReader(root, manifest, shared[manifest.record], fragments, *logs, updates)


def saved(reader: RunReader, new_file: Callable[[str, str], Location]) -> RunReader:
    """With all that was only in memory stored, and listed in the manifest.

    `new_file(folder, suffix)` gives an unused name.
    """
    root, training = reader.root, reader.training
    if not training.file:
        training = training.saved(new_file(f"{training.name}/{RECORDS}", ".json"))
    fragments = tuple(
        each if each.file else each.saved(root, new_file(FRAGMENTS, ".bin")) for each in reader.fragments
    )
    deletions = reader.deletions.saved(lambda: new_file(DELETIONS, ".bin"))
    edits = reader.edits.saved(lambda: new_file(EDITS, ".bin"))
    sources = reader.sources.saved(lambda: new_file(SOURCES, ".bin"))
    updates = {name: log.saved(lambda: new_file(UPDATES, ".bin")) for name, log in reader.updates.items()}
    manifest = replace(
        reader.manifest,
        rows=reader.rows,
        record=training.file,
        fragments=tuple(each.file for each in fragments if each.file),
        deletions=deletions.files,
        edits=edits.files,
        sources=sources.files,
        updates={name: log.files for name, log in updates.items()},
    )
    return RunReader(root, manifest, training, fragments, deletions, edits, sources, updates)


def as_trained(root: Location, name: str, record: Record, is_series: bool = False) -> RunReader:
    """What the training in the folder `name` has stored so far, as a version that is yet to be published."""
    manifest = Manifest(is_series=is_series, training=name, content=record.id, indexed_content=record.id)
    training = Trained(root, name, record)
    if not (ingested := record.summaries.get(IngestSummary)):
        return RunReader(root, manifest, training, ())
    path, encoded = root / record.data, record.summaries.get(EncodeSummary)
    codes = StoredArray.of(training.path / CODES / record.part_name, encoded.codes) if encoded else None
    fragment = Fragment(Dataset.of(path, ingested.data), path, id_index=ingested.id_index, codes=codes)
    if training.fine:
        fine = GroupedCodes.of(training.path / FINE / record.part_name, training.fine.codes)
        fragment = replace(fragment, fine=fine)
    manifest = replace(
        manifest,
        source_rows=fragment.rows,
        trained_rows=fragment.rows,
        next_id=fragment.data.source_rows,
        numbered_source=record.request["contents"]["source"],
        source_contents=record.request["contents"]["source"],
        embedding=record.request["options"].get("embedding"),
        traits=fragment.data.traits,
    )
    return RunReader(root, manifest, training, (fragment,))
