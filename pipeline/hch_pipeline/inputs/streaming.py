"""Reading a file of vectors for a trained model, piece by piece."""

from collections.abc import Iterator, Sequence

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.checks import invalid_rows
from hch_pipeline.inputs.invalid import refuse_invalid, report_skipped
from hch_pipeline.inputs.opening import first_that_opens, fitted, for_ids_file, identified
from hch_pipeline.inputs.remembered import NOTHING, Remembered
from hch_pipeline.inputs.repeats import warn_of_repeats
from hch_pipeline.progress import log
from hch_storage.folder.dataset import RangeIds
from hch_storage.sources.description import describe
from hch_storage.sources.read_options import ReadOptions
from hch_storage.tables.columns import all_pieces, even_pieces, read_all
from hch_storage.tables.table import Given, Readable, Source, Table, Wanted


class Stream:
    """A table's finite rows. Once they are read, `ids` names them."""

    def __init__(self, table: Table, skip_invalid: bool, files: tuple[Readable, ...] = ()) -> None:
        self.table, self._skip_invalid = table, skip_invalid
        self.files = files  # all that were read for it: shards, labels and ids
        self.skipped: Vector = np.empty(0, np.int64)

    @classmethod
    def open(
        cls,
        place: Given,
        reading: ReadOptions,
        columns: int,
        names: Sequence[str],
        as_queries: bool = False,
        ids: str | None = None,
        with_labels: bool = False,
        remembered: Remembered = NOTHING,
    ) -> "Stream":
        """For a model of so many `columns`, with those `names`. Of a split, the rows or else the queries."""
        wanted = Wanted(tuple(names), with_labels, metadata=remembered.metadata)

        def open_as(options: ReadOptions) -> Source:
            return first_that_opens(place, wanted, options, *(for_ids_file(options) if ids else ()))

        source = remembered.open(open_as, reading)
        table = source.queries if as_queries and source.queries else source.rows
        log.info(describe(source) + (f"; using {table.name}" if source.queries else ""))
        table, id_files = identified(table, ids, reading) if ids else (table, ())
        if table.ids:
            warn_of_repeats(table.name, table.ids)
        return cls(fitted(table, columns, names), reading.skip_invalid, (*source.files, *id_files))

    def __iter__(self) -> Iterator[Matrix]:
        return (rows for _, rows in self._finite(all_pieces(self.table.vectors)))

    def batches(self, size: int) -> Iterator[tuple[Array, Matrix]]:
        """The ids and the finite rows of each `size` rows of the table."""
        ids = even_pieces(self.table.ids or RangeIds(0, self.table.vectors.shape[0]), size)
        for (invalid, rows), names in zip(
            self._finite(even_pieces(self.table.vectors, size)), ids, strict=True
        ):
            yield np.delete(names, invalid), rows

    def ids(self) -> Array:
        ids = read_all(self.table.ids) if self.table.ids else np.arange(self.table.vectors.shape[0])
        return np.delete(ids, self.skipped)

    def _finite(self, pieces: Iterator[Matrix]) -> Iterator[tuple[Vector, Matrix]]:
        """The places of each piece's other rows, and its finite ones."""
        first, skipped = 0, []
        for piece in pieces:
            invalid = invalid_rows(piece)
            if len(invalid) and not self._skip_invalid:
                raise refuse_invalid(self.table.name, self.table.vectors, first)
            skipped.append(first + invalid)
            if (first := first + len(piece)) == self.table.vectors.shape[
                0
            ]:  # a reader may stop at the last piece
                self.skipped = np.concatenate(skipped)
                report_skipped(self.table, self.skipped)
            yield invalid, np.delete(piece, invalid, axis=0) if len(invalid) else piece
