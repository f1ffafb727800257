"""Which of a source's files differ from those that a version has, and the rows of just those."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from hch_core.errors import InputError
from hch_pipeline.inputs.new_rows import for_run, wanted_by
from hch_pipeline.inputs.opening import is_stored, open_inputs
from hch_pipeline.inputs.remembered import Remembered
from hch_pipeline.inputs.source_files import place_of, whole_file
from hch_pipeline.options import EvaluationInputs
from hch_pipeline.progress import log
from hch_storage.folder.reader import RunReader
from hch_storage.folder.source_files import WHOLE, SourceFile
from hch_storage.objects.location import Location
from hch_storage.sources.fingerprints import Described, fingerprint_again
from hch_storage.sources.in_memory import located
from hch_storage.sources.listing import Listing, list_files
from hch_storage.sources.named import NAMES
from hch_storage.sources.opening import open_some_shards, plain_shards
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.refusals import NoRowsError
from hch_storage.tables.table import Given, Readable, Table, Wanted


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


def surveyed(reader: RunReader, source: Given, reading: ReadOptions, beside: EvaluationInputs) -> Survey:
    _check_companions(reader, beside)
    wanted, remembered = wanted_by(reader, reader.source_columns, {}), Remembered.of(reader, appending=True)
    listing = None if beside.ids or beside.labels else _listing(source)
    survey = _by_file(reader, source, listing, reading, wanted, remembered) if listing else None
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


def _listing(source: Given) -> Listing | None:
    """None for what is no set of files: data in memory, a named set, or another run."""
    location = located(source)
    if not isinstance(location, Location) or (location.url in NAMES and not location.exists()):
        return None
    return None if is_stored(location) else list_files(location)


def _by_file(
    reader: RunReader,
    source: Given,
    listing: Listing,
    reading: ReadOptions,
    wanted: Wanted,
    remembered: Remembered,
) -> Survey | None:
    """None unless each file can be read by itself."""
    shards, before = plain_shards(listing), reader.source_files.files
    known = {name: Described(file.size, file.stamp, file.mark) for name, file in before.items()}
    if not (shards and (contents := fingerprint_again(shards, known)).files):
        return None
    facts = dict(zip(shards, contents.files, strict=True))
    if WHOLE in before and contents == reader.source_contents:
        return Survey(place_of(source), contents, before)
    files = {
        name: SourceFile(*each, before[name].rows if name in before else 0) for name, each in facts.items()
    }
    read = tuple(name for name, file in files.items() if name not in before or file.mark != before[name].mark)
    if not read:
        return Survey(place_of(source), contents, files)
    name, chosen = str(located(source)), {each: shards[each] for each in read}
    try:
        opened = remembered.open(partial(open_some_shards, name, chosen, wanted=wanted), reading)
    except NoRowsError:
        return Survey(
            place_of(source), contents, files | {each: files[each]._replace(rows=0) for each in read}, read
        )
    files |= {each: files[each]._replace(rows=rows) for each, rows in opened.shards}
    return Survey(place_of(source), contents, files, read, opened.rows, tuple(chosen.values()))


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
    file, contents = whole_file(fingerprints, table.vectors.shape[0]), fingerprints["source"]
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
