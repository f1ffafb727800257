"""When a run that is synced night after night needs new lists, and when a new model."""

import numpy as np

from hch_core.training.reserved import scored_rows
from hch_pipeline.changes.drift import drift_at
from hch_storage.folder.index_files import IndexPart
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import IngestSummary
from hch_storage.search.plan import SAME_ROWS

_MOST_PARTS = 24  # of an index; a query pays for each part in each list that it visits
_TOO_LONG = 4  # times the mean, for a list that has also doubled
_GROWTH = 2
_NOTABLE_EXCESS = 0.01  # of the squared error of all the run's rows


def needs_new_index(reader: RunReader) -> bool:
    """Whether its lists have grown too long, or what a recall takes must be measured again.

    Without vectors or fine codes nothing can be measured, and so the old lists serve better.
    """
    if not (reader.has_vectors and reader.curve and reader.rows > 1):
        return False
    if abs(reader.rows - reader.curve.rows) > SAME_ROWS * reader.curve.rows:
        return True
    if not reader.index:
        return False
    parts, count = reader.index.parts, reader.index.summary.lists
    sizes = np.zeros((len(parts), count + 1))
    for own, part in zip(sizes, parts, strict=True):
        if isinstance(part, IndexPart):
            own[part.directory.lists] = part.directory.rows
        else:
            own += np.bincount(part.lists.values.ravel(), minlength=count + 1)[: count + 1]
    at_first, now = sizes[0, :-1], sizes.sum(axis=0)[:-1]
    return len(parts) > _MOST_PARTS or bool((now > np.maximum(2 * at_first, _TOO_LONG * now.mean())).any())


def why_training_pays(reader: RunReader) -> str | None:
    """Judged by the source's rows alone, since a training would not learn from those that users added."""
    trained = reader.record.summaries[IngestSummary].data["arrays"]["vectors"]["shape"][0]
    if not (rows := reader.manifest.source_rows) < _GROWTH * trained:
        return f"the source has grown from {trained:,} rows to {rows:,}"
    later = np.arange(reader.manifest.trained_rows, reader.stored_rows)
    later = later[reader.are_from_source(later) & reader.are_live(later)]
    drift = drift_at(reader, later[scored_rows(len(later))]) if len(later) else None
    if drift and drift.calls_for_training and (drift.ratio - 1) * len(later) > _NOTABLE_EXCESS * rows:
        return f"the {len(later):,} rows that came since the training have a drift of {drift.ratio:.2f}"
    return None
