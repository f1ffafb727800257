"""Which of a source's files differ from those that a version has, and the rows of just those."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from hch_core.errors import InputError
from hch_pipeline.inputs.new_rows import for_run, wanted_by
from hch_pipeline.inputs.opening import is_stored, open_inputs
from hch_pipeline.inputs.remembered import Remembered
from hch_pipeline.inputs.source_files import contents_of, place_of, whole_file
from hch_pipeline.options import EvaluationInputs
from hch_pipeline.progress import log
from hch_storage.folder.reader import RunReader
from hch_storage.folder.source_files import WHOLE, SourceFile
from hch_storage.objects.location import Location
from hch_storage.sources.fingerprints import Described, fingerprint_again
from hch_storage.sources.in_memory import located
from hch_storage.sources.listing import Listing, list_files
from hch_storage.sources.managed.finding import scan_of
from hch_storage.sources.managed.spool import Scan, mark_of, spooled
from hch_storage.sources.named import NAMES
from hch_storage.sources.opening import open_some_shards, plain_shards
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.refusals import NoRowsError
from hch_storage.sources.refusals import reading as reading_faults
from hch_storage.tables.table import Given, Readable, Source, Table, Wanted

Opener = Callable[[Mapping[str, Readable]], Source]


class NeedsTrainingError(InputError):
    """The source has changed in a way that the present model cannot follow."""


@dataclass(frozen=True)
class Survey:
    place: str
    contents: str  # the source's fingerprint
    files: Mapping[str, SourceFile]  # all that it has now
    read: tuple[str, ...] = ()  # those that are new or changed
    table: Table | None = None  # their rows, if they have any
    opened: tuple[Readable, ...] = ()
    skip_invalid: bool = False

    def with_rows(self, table: Table, counts: Mapping[str, int], opened: tuple[Readable, ...]) -> "Survey":
        files = {name: file._replace(rows=counts.get(name, file.rows)) for name, file in self.files.items()}
        return replace(self, files=files, table=table, opened=opened)


def surveyed(reader: RunReader, source: Given, reading: ReadOptions, beside: EvaluationInputs) -> Survey:
    _check_companions(reader, beside)
    wanted, remembered = wanted_by(reader, reader.source_columns, {}), Remembered.of(reader, appending=True)
    location, survey, listing = None if beside.ids or beside.labels else _set_of_files(source), None, None
    opener = partial(_opened, str(location), remembered, reading, wanted)
    with reading_faults(location):
        if location and (scan := scan_of(location)) and scan.marks:
            survey = _by_data_file(reader, place_of(source), scan, opener)
        elif location:
            survey = _by_file(reader, place_of(source), listing := list_files(location), opener)
    if not survey or (survey.table and reader.datasets[0].own_ids and not survey.table.ids):
        survey = _as_a_whole(reader, source, reading, beside, wanted, remembered, listing)
    if not survey.table:
        return survey
    if (width := survey.table.vectors.shape[1]) != reader.model.columns and not survey.table.column_names:
        raise NeedsTrainingError(
            f"{survey.table.name}: has vectors of {width:,} values, and the run's have"
            f" {reader.model.columns:,}. Train again, with --overwrite."
        )
    skip_invalid = reading.skip_invalid or reader.record.request["options"].get("skip_invalid", False)
    return replace(survey, table=for_run(survey.table, reader, wanted), skip_invalid=skip_invalid)


def _check_companions(reader: RunReader, beside: EvaluationInputs) -> None:
    for name in ("ids", "labels"):
        if name in reader.record.request["contents"] and not getattr(beside, name):
            raise InputError(f"{reader.folder}: was trained with --{name}. Give the source's {name} again.")


def _set_of_files(source: Given) -> Location | None:
    """None for data in memory, a named set, or another run."""
    location = located(source)
    if not isinstance(location, Location) or (location.url in NAMES and not location.exists()):
        return None
    return None if is_stored(location) else location


def _opened(
    name: str, remembered: Remembered, reading: ReadOptions, wanted: Wanted, files: Mapping[str, Readable]
) -> Source:
    return remembered.open(partial(open_some_shards, name, files, wanted=wanted), reading)


def _by_file(reader: RunReader, place: str, listing: Listing, opener: Opener) -> Survey | None:
    """None unless each file can be read by itself."""
    shards, before = plain_shards(listing), reader.source_files.files
    known = {name: Described(file.size, file.stamp, file.mark) for name, file in before.items()}
    if not (shards and (contents := fingerprint_again(shards, known)).files):
        return None
    survey = _unread(reader, place, contents, dict(zip(shards, contents.files, strict=True)))
    chosen = {name: shards[name] for name in survey.read}
    with suppress(NoRowsError):
        if chosen and (opened := opener(chosen)):
            return survey.with_rows(opened.rows, dict(opened.shards), tuple(chosen.values()))
    return survey


def _by_data_file(reader: RunReader, place: str, scan: Scan, opener: Opener) -> Survey:
    facts = {path: Described(0, "", mark) for path, mark in scan.marks.items()}
    survey = _unread(reader, place, mark_of(*scan.marks.values()), facts)
    with suppress(NoRowsError):
        (table,) = (tables := spooled(scan.only(set(survey.read)))).values()
        return survey.with_rows(opener(tables).rows, {file.path: file.rows for file in table.files}, (table,))
    return survey


def _unread(reader: RunReader, place: str, contents: str, facts: Mapping[str, Described]) -> Survey:
    """As if the files that are to be read had no rows."""
    before = reader.source_files.files
    if WHOLE in before and contents == reader.source_contents:
        return Survey(place, contents, before)
    rows = {
        name: before[name].rows
        for name, each in facts.items()
        if name in before and before[name].mark == each.mark
    }
    files = {name: SourceFile(*each, rows.get(name, 0)) for name, each in facts.items()}
    return Survey(place, contents, files, tuple(name for name in files if name not in rows))


def _as_a_whole(
    reader: RunReader,
    source: Given,
    reading: ReadOptions,
    beside: EvaluationInputs,
    wanted: Wanted,
    remembered: Remembered,
    listing: Listing | None,
) -> Survey:
    inputs = open_inputs(source, reading, beside, wanted, remembered, listing)
    fingerprints, before, table = inputs.fingerprints(), reader.source_files.files, inputs.source.rows
    file, contents = whole_file(fingerprints, table.vectors.shape[0]), contents_of(inputs, fingerprints)
    if before.get(WHOLE) == file or (contents == reader.source_contents and len(fingerprints) == 1):
        return Survey(place_of(source), contents, before)
    log.info(f"{table.name}: nothing tells which of its rows have changed, so all of it is read")
    table = replace(table, ids=None) if inputs.numbered_rows else table
    return Survey(place_of(source), contents, {WHOLE: file}, (WHOLE,), table, tuple(inputs.all_files))


def own_source(reader: RunReader) -> str:
    """Where the run was trained from, or last synced with."""
    place = reader.source_files.place
    if not place or not (place in NAMES or "/" in place or Location(place).exists()):
        raise InputError(f"{reader.folder}: does not know where its source is. Give it as SOURCE.")
    if Location(place).absolute() in (reader.root, reader.folder):
        raise InputError(f"{reader.folder}: was trained on its own rows. Give the source as SOURCE.")
    return place
