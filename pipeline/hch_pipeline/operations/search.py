"""Searching a run with a file of queries."""

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_pipeline.inputs.streaming import Stream
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location
from hch_storage.outputs.hit_files import HitList
from hch_storage.outputs.targets import check_no_input
from hch_storage.read_options import ReadOptions
from hch_storage.run import Run


def search_file(
    reader: RunReader,
    queries: str,
    reading: ReadOptions,
    k: int | None,
    radius: int | None,
    rescore: str | None,
    shortlist: int | None,
    probe: int | None,
    target: Location | None,
    query_ids: str | None = None,
) -> HitList:
    """The nearest `k`, by default 10; or all within `radius`, at most `k` if that is given too.

    `target` is where the hits are to be written, which must be none of the queries' files.
    """
    run, names = Run(reader), reader.datasets[0].column_names

    def nearest(piece: Matrix) -> tuple[Vector, Array, Vector]:
        distances, ids = run.search(piece, k or 10, rescore=rescore, shortlist=shortlist, probe=probe)
        return np.full(len(ids), ids.shape[1]), ids.ravel(), distances.ravel()

    def within(piece: Matrix) -> tuple[Vector, Array, Vector]:
        offsets, distances, ids = run.search_radius(piece, radius or 0)
        counts, most = np.diff(offsets), k or len(run)
        kept = np.arange(len(ids)) - np.repeat(offsets[:-1], counts) < most
        return np.minimum(counts, most), ids[kept], distances[kept]

    stream = Stream.open(queries, reading, run.model.columns, names, as_queries=True, ids=query_ids)
    check_no_input(filter(None, [target]), stream.files)
    found = [(nearest if radius is None else within)(piece) for piece in stream if len(piece)]
    counts, ids, distances = map(np.concatenate, zip(*found, strict=True))
    return HitList(stream.ids(), counts, ids, distances, ragged=radius is not None)
