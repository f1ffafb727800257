"""Ids that name more than one row."""

from collections.abc import Iterator, Sequence

import numpy as np

from hch_core.arrays import Array, Vector, spans
from hch_pipeline.progress import log
from hch_storage.sources.refusals import shown
from hch_storage.tables.columns import all_pieces, read_all
from hch_storage.tables.table import Column

_MOST_COMPARED = 1 << 23  # of more ids, only a share is compared, chosen by value so that equal ones meet
_ROWS_AT_ONCE = 1 << 16


def warn_of_repeats(name: str, ids: Column) -> None:
    keys = np.concatenate([keys for _, keys in _keyed([ids], ids.dtype.kind == "T", ids.shape[0])])
    keys.sort()
    if (repeated := keys[1:][keys[1:] == keys[:-1]]).size:
        count = f"{'at least ' * (ids.shape[0] > _MOST_COMPARED)}{len(repeated):,}"
        pieces = _keyed([ids], ids.dtype.kind == "T", ids.shape[0])
        example = next(entry for piece, own in pieces for entry in piece[own == repeated[0]])
        log.warning(
            f"{name}: ids repeat: {count} row(s) have the id of an earlier row, such as"
            f" {shown(str(example))}. If these are not the ids, choose others with --id-column or --ids."
        )


def all_but_last(name: str, ids: Column) -> Vector:
    """The sorted positions of the rows whose id a later row has too, with a warning if there are any."""
    values = read_all(ids).tolist()
    last = {value: position for position, value in enumerate(values)}
    earlier = [position for position, value in enumerate(values) if last[value] != position]
    if earlier:
        log.warning(
            f"{name}: {len(earlier):,} row(s) are left out, since a later row has the same id, such as"
            f" {shown(str(values[earlier[0]]))!r}. Under --replace, the last wins."
        )
    return np.array(earlier, np.int64)


def _keyed(columns: Sequence[Column], as_text: bool, rows: int) -> Iterator[tuple[Array, Vector]]:
    """Pieces of the ids that are compared, each with a 64-bit key for every id."""
    share = -(-rows // _MOST_COMPARED) | 1
    for whole in (piece for column in columns for piece in all_pieces(column)):
        for piece in (whole[span] for span in spans(len(whole), _ROWS_AT_ONCE)):
            keys = np.fromiter(map(hash, map(str, piece.tolist())), np.int64) if as_text else piece
            kept = keys % share == 0
            yield piece[kept], keys[kept]
