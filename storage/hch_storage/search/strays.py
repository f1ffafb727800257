"""Added rows that their codes describe so badly that no shortlist would hold them.

Under an inner product, a row that is far longer than training's is among the best for many queries, and
decodes to a row of the usual length. A search for a recall compares every query with these rows exactly.
"""

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.search.keys import ROW_MASK
from hch_core.search.misfit import squared_errors
from hch_core.search.refining import Scorer
from hch_storage.folder.live_rows import take_live
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import EvaluateSummary
from hch_storage.objects.held_array import HeldArray
from hch_storage.search.rescorer import Rescorer

_ERROR_FACTOR = 10  # times the squared error of training's unseen rows
_MOST_STRAYS = 4096
_ROWS_AT_ONCE = 16_384


def stray_rows(reader: RunReader) -> Vector:
    """Their sorted numbers among the stored rows; the worst of them, if there are very many."""
    model, usual = reader.model, reader.record.summaries[EvaluateSummary].error
    added = np.arange(reader.positions_of(reader.manifest.trained_rows), reader.rows)
    if not (model.normalizer.metric.inner_product and usual and len(added)):
        return np.empty(0, np.int64)
    errors = np.empty(len(added))
    for span in spans(len(added), _ROWS_AT_ONCE):
        vectors, codes = take_live(reader.vectors, added[span]), take_live(reader.codes, added[span])
        errors[span] = squared_errors(model, vectors, codes)
    worst = np.argsort(-errors, kind="stable")[:_MOST_STRAYS]
    return reader.rows_at(np.sort(added[worst[errors[worst] > _ERROR_FACTOR * usual]]))


def stray_scorer(reader: RunReader, strays: Vector) -> Scorer:
    """For a search by fine codes, which can only rescore rows that the scan has scored."""
    held = Rescorer.exact([HeldArray(reader.vectors_at(strays))], reader.model.normalizer)

    def rescored(queries: Matrix, rows: Matrix) -> Matrix:
        return held.rescored(queries, np.searchsorted(strays, rows)) & ~ROW_MASK | rows

    return rescored
