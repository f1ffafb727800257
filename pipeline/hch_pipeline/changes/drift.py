"""Drift: the model's error on the rows added since training, over that on unseen rows of its own time."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Vector
from hch_core.errors import DamageError
from hch_core.numerics.threads import Map, on_threads
from hch_core.search.misfit import misfits, optimism
from hch_core.training.reserved import reserved_rows, scored_rows
from hch_core.training.stages.sample import SAMPLE_ROWS
from hch_pipeline.progress import log
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.live_rows import LiveRows, gather_live, take_live, take_stored
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import EvaluateSummary

RETRAINING_PAYS = 1.1  # docs/benchmarks.md has the reason
_FEWEST_ROWS = 20  # that can prove it
_NOTABLE_SHARE = 1 / 8  # of the rows added before; a smaller batch cannot move their mean much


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
        return error
    fitted = min(reader.record.settings["train_rows"] or count, SAMPLE_ROWS, count)
    return error / (1 - fitted / count * (1 - 1 / optimism(model, fitted)))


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
    record, trained = reader.record, reader.manifest.trained_rows
    if trained == reader.stored_rows or (first := int(reader.positions_of(trained))) == reader.rows:
        return None
    if record.keeps_vectors:
        errors = _errors(reader, first + scored_rows(reader.rows - first))
        count, error, spread = len(errors), float(errors.mean()), float(errors.std())
    else:
        count = int(reader.manifest.added_error[1])
        error = spread = reader.manifest.added_error[0] / max(count, 1)
    usual = record.summaries[EvaluateSummary].error
    if not usual and record.keeps_vectors:
        usual = own_error(reader, on_threads())
    if not (usual and count):
        return None
    usual_count = max(len(reserved_rows(trained)), _FEWEST_ROWS)
    at_least = (error - 2 * spread * np.sqrt(1 / count + 1 / usual_count)) / usual
    return Drift(error / usual, bool(count >= _FEWEST_ROWS and at_least > RETRAINING_PAYS))


def _errors(reader: RunReader, positions: Vector) -> Vector:
    return misfits(reader.model, take_live(reader.vectors, positions), take_live(reader.codes, positions))


def shown_drift(reader: RunReader) -> float | None:
    """The ratio for a summary, which damage must not stop: `hch verify` tells of that."""
    with suppress(DamageError):
        return drift.ratio if (drift := drift_of(reader)) else None
    return None


def warn_of_drift(reader: RunReader, batch: int) -> None:
    """After so many rows were added. Small adds look only whenever the added rows have doubled."""
    added = reader.stored_rows - reader.manifest.trained_rows
    before = added - batch
    is_notable = batch >= max(_NOTABLE_SHARE * before, _FEWEST_ROWS)
    has_doubled = (added // _FEWEST_ROWS).bit_length() > (before // _FEWEST_ROWS).bit_length()
    if (is_notable or has_doubled) and (drift := drift_of(reader)) and drift.calls_for_training:
        log.warning(
            f"{reader.folder}: drift is {drift.ratio:.2f}: the model fits the added rows that much worse than"
            " rows of its own time, so retraining would pay. Train again, on a source that holds such rows."
        )
