"""Drift: the model's error on the rows added since training, over that on unseen rows of its own time."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import Map, on_threads
from hch_core.search.misfit import misfits, optimism
from hch_core.settings import Settings
from hch_core.training.memory import train_in_memory
from hch_core.training.reserved import reserved_rows, scored_rows
from hch_core.training.stages.model import trained_model
from hch_core.training.stages.sample import SAMPLE_ROWS
from hch_pipeline.progress import log
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.live_rows import LiveRows, gather_live, take_live, take_stored
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import EvaluateSummary

RETRAINING_PAYS = 1.1  # docs/benchmarks.md has the reason
_FEWEST_ROWS = 20  # that can prove it
_ROWS_PER_SPARED = 5


class Drift(NamedTuple):
    ratio: float
    calls_for_training: bool  # the ratio is too high, and not by chance


def own_error(reader: RunReader, run: Map) -> float:
    """`compact` keeps rows unseen. The other presets fit all, and so their error is corrected."""
    model, count = reader.model, reader.manifest.trained_rows or reader.fragments[0].rows
    reserved = reserved_rows(count if model.cell_count else 0)
    stored = LiveRows(reader.datasets[0].vectors, np.empty(0, np.int64))
    rows = gather_live([stored], reserved if len(reserved) else scored_rows(count), run)
    error = float(misfits(model, rows, model.encode(rows, 1)).mean())
    if model.cell_count:
        return error if len(reserved) else max(error, _error_on_spared_rows(reader, rows))
    fitted = min(reader.record.settings["train_rows"] or count, SAMPLE_ROWS, count)
    return error / (1 - fitted / count * (1 - 1 / optimism(model, fitted)))


def _error_on_spared_rows(reader: RunReader, rows: Matrix) -> float:
    """A small training spares no rows. So another model is fitted to most of them, and tried on the rest."""
    are_unseen = np.arange(len(rows)) % _ROWS_PER_SPARED == 0
    try:
        job = train_in_memory(rows[~are_unseen], Settings.of(**reader.record.settings), 1)
    except InputError:  # too few are left, or all are the same
        return 0.0
    other, unseen = trained_model(job), rows[are_unseen]
    units = (other.normalizer.radius / reader.model.normalizer.radius) ** 2
    return units * float(misfits(other, unseen, other.encode(unseen, 1)).mean())


def with_added_error(reader: RunReader, fragment: Fragment) -> RunReader:
    """A run without vectors can tell its drift only from this sum."""
    assert fragment.codes
    sample, (total, rows) = scored_rows(fragment.rows), reader.manifest.added_error
    errors = misfits(
        reader.model, take_stored([fragment.data.vectors], sample), take_stored([fragment.codes], sample)
    )
    return reader.with_facts(added_error=(total + fragment.rows * float(errors.mean()), rows + fragment.rows))


def drift_of(reader: RunReader) -> Drift | None:
    """None if no row that was added is left."""
    trained = reader.manifest.trained_rows
    if trained == reader.stored_rows or (first := int(reader.positions_of(trained))) == reader.rows:
        return None
    return drift_at(reader, reader.rows_at(first + scored_rows(reader.rows - first)))


def drift_at(reader: RunReader, rows: Vector) -> Drift | None:
    """Of these live rows. A run without vectors can only tell that of all the rows that were added."""
    if not reader.record.keeps_vectors:
        return _judged_by_sum(reader, *reader.manifest.added_error)
    positions = reader.positions_of(rows)
    errors = misfits(reader.model, take_live(reader.vectors, positions), take_live(reader.codes, positions))
    return _judged(reader, len(errors), float(errors.mean()), float(errors.std()))


def _judged_by_sum(reader: RunReader, total: float, count: float) -> Drift | None:
    """The spread is not known, and seldom exceeds the mean."""
    return _judged(reader, int(count), total / max(count, 1), total / max(count, 1))


def _judged(reader: RunReader, count: int, error: float, spread: float) -> Drift | None:
    usual = reader.record.summaries[EvaluateSummary].error
    if not usual and reader.record.keeps_vectors:
        usual = own_error(reader, on_threads())
    if not (usual and count):
        return None
    usual_count = max(len(reserved_rows(reader.manifest.trained_rows)), _FEWEST_ROWS)
    at_least = (error - 2 * spread * np.sqrt(1 / count + 1 / usual_count)) / usual
    return Drift(error / usual, bool(count >= _FEWEST_ROWS and at_least > RETRAINING_PAYS))


def shown_drift(reader: RunReader) -> float | None:
    """The ratio for a summary, which damage must not stop: `hch verify` tells of that."""
    with suppress(DamageError):
        return drift.ratio if (drift := drift_of(reader)) else None
    return None


def warn_of_drift(before: RunReader, reader: RunReader) -> None:
    """Of the rows that one add brought; and of all added rows, whenever those have doubled."""
    earlier, added = (each.stored_rows - each.manifest.trained_rows for each in (before, reader))
    has_doubled = (added // _FEWEST_ROWS).bit_length() > (earlier // _FEWEST_ROWS).bit_length()
    rows, drift = "the rows of this add", _batch_drift(before, reader)
    if has_doubled and earlier and not (drift and drift.calls_for_training):
        rows, drift = "the added rows", drift_of(reader)
    if drift and drift.calls_for_training:
        log.warning(
            f"{reader.folder}: drift is {drift.ratio:.2f}: the model fits {rows} that much worse than"
            " rows of its own time, so retraining would pay. Train again, on a source that holds such rows."
        )


def _batch_drift(before: RunReader, reader: RunReader) -> Drift | None:
    if reader.stored_rows - before.stored_rows < _FEWEST_ROWS:
        return None
    if not reader.record.keeps_vectors:
        return _judged_by_sum(reader, *np.subtract(reader.manifest.added_error, before.manifest.added_error))
    first = int(reader.positions_of(before.stored_rows))
    return (
        drift_at(reader, reader.rows_at(first + scored_rows(reader.rows - first)))
        if first < reader.rows
        else None
    )
