"""The stage of fine codes: fit their coder, measure what it finds, and encode every stored row."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from hch_core.arrays import Codes, Matrix, spans
from hch_core.method.trellis import MOST_BITS
from hch_core.model.compact import CompactModel
from hch_core.model.fine import Axes, FineCoder, byte_count
from hch_core.numerics.threads import Map
from hch_core.search.curve import less_margin
from hch_core.search.keys import rows_of, scores_of
from hch_core.settings import TRUE_NEIGHBORS
from hch_pipeline.inputs.queries import FEWEST_QUERIES, Queries
from hch_pipeline.options import SearchData
from hch_pipeline.progress import log
from hch_pipeline.stages.ranking import nearest_keys
from hch_storage.folder.grouping import grouped
from hch_storage.folder.live_rows import gather_live, shards_of
from hch_storage.folder.names import FINE_MODEL
from hch_storage.folder.reader import RunReader
from hch_storage.folder.removal import ARRAY
from hch_storage.folder.summaries import FineSummary
from hch_storage.folder.trained import Trained
from hch_storage.objects.array_file import write_arrays
from hch_storage.objects.held_array import HeldArray
from hch_storage.objects.layout import remove_own
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.search.rescorer import Rescorer

_SAMPLE_ROWS = 16_384
_HELD_VALUES = 1 << 25  # of the sample, and likewise of the candidates
_MOST_QUERIES = 1000
_CANDIDATES = 64  # for each
_FINE_SHARE = 0.6  # of what a target lets a search miss; its lists and its shortlist get the rest
_SHARDS_PER_TASK = 2


def fine_stage(reader: RunReader, asked: SearchData, location: Location, run: Map) -> FineSummary:
    """Of a training that has stored its short codes and its index."""
    model = reader.model
    assert isinstance(model, CompactModel)
    axes, candidates = _residual_axes(reader, model, run), _Candidates.of(reader, run)
    coder_of = partial(FineCoder.fitted, model, axes, seed=reader.record.settings["seed"])
    tried = cache(lambda size: candidates.tried(coder_of(size)))
    if asked.target_recall:
        wanted, most = 1 - _FINE_SHARE * (1 - asked.target_recall), byte_count(model.columns, MOST_BITS)
        size = bisect_left(range(most), True, 1, key=lambda size: tried(size).recall >= wanted)
    else:
        size = byte_count(model.columns, asked.fine_bits or 0)
    checksum = write_arrays(reader.training.path / FINE_MODEL, coder_of(size).arrays())
    summary = replace(tried(size), coder=checksum)
    if asked.target_recall:
        _tell_choice(reader, summary, asked.target_recall)
    training = reader.training.with_record(reader.record.with_summary(summary))
    vectors, codes = reader.datasets[0].stored("vectors"), reader.fragments[0].codes
    assert isinstance(codes, StoredArray)
    fine = grouped(encode_fine(training, vectors, codes, location, run), reader, 0, location, run)
    remove_own(location, ARRAY)  # the same codes in the order of the rows
    return replace(summary, codes=fine.entry())


def measured_again(reader: RunReader, run: Map) -> FineSummary:
    """For the rows that a run with vectors has now."""
    found = _Candidates.of(reader, run).tried(reader.training.fine_coder)
    return replace(reader.record.summaries[FineSummary], recall=found.recall)


def encode_fine(
    training: Trained, vectors: StoredArray, codes: StoredArray, location: Location, run: Map
) -> StoredArray:
    shape = vectors.shape[0], training.fine_coder.row_bytes
    fine = StoredArray(location, shape, np.dtype(np.uint8), vectors.shard_rows)
    tasks = [vectors.shards[span] for span in spans(len(vectors.shards), _SHARDS_PER_TASK)]
    results = run(partial(_encode_shards, training, vectors, codes, fine), tasks)
    return fine.completed([digest for digests in results for digest in digests])


def _encode_shards(
    training: Trained, vectors: StoredArray, codes: StoredArray, fine: StoredArray, shards: range
) -> list[int]:
    encode = training.fine_coder.encode
    return [fine.write_shard(shard, encode(vectors.shard(shard), codes.shard(shard))) for shard in shards]


def _residual_axes(reader: RunReader, model: CompactModel, run: Map) -> Axes:
    count = min(reader.rows, _SAMPLE_ROWS, max(_HELD_VALUES // model.columns, 2))
    rng = np.random.default_rng(reader.record.settings["seed"])
    sample = np.sort(rng.choice(reader.rows, count, replace=False))
    vectors, codes = gather_live(reader.vectors, sample, run), gather_live(reader.codes, sample, run)
    residuals = model.normalizer(vectors) - model.decode_normalized(codes)
    residuals[model.are_zero(codes)] = 0
    return Axes.of(residuals)


def _tell_choice(reader: RunReader, summary: FineSummary, target: float) -> None:
    model = reader.model
    log.info(
        f"For a recall of {target:g}: {model.bits} bits, {model.cell_count} cell(s), and fine codes of"
        f" {summary.bits:.3g} bits a column"
    )
    if summary.recall < target:
        log.warning(
            f"{reader.folder}: even the longest fine codes reach a recall of only {summary.recall:.3f}, since"
            " many rows are nearly the same. For more, keep the vectors: train without --target-recall."
        )


@dataclass(frozen=True)
class _Candidates:
    """Some queries, each with its nearest rows by the real vectors."""

    queries: Matrix
    vectors: Matrix
    codes: Codes
    nearest: Matrix  # (queries, candidates): places in those two, nearest first

    @classmethod
    def of(cls, reader: RunReader, run: Map) -> "_Candidates":
        normalizer, queries = reader.model.normalizer, Queries.of_changed(reader, run)
        if queries.own_rows is None and len(queries.vectors) < FEWEST_QUERIES:
            queries = Queries.sampled(reader.vectors, [], run)
        affordable = max(_HELD_VALUES // (_CANDIDATES * reader.model.columns), FEWEST_QUERIES)
        queries = queries.at_most(min(affordable, _MOST_QUERIES)).with_added_rows(reader, run)
        asked = np.flatnonzero(queries.have_neighbors(np.arange(len(queries.vectors)), normalizer.metric))
        shards, asking = list(shards_of(reader.vectors)), queries.vectors[asked]
        keys = nearest_keys(shards, normalizer, asking, _CANDIDATES + 1, run)
        rows, nearest = np.unique(queries.others(rows_of(keys), asked, _CANDIDATES), return_inverse=True)
        return cls(
            asking, gather_live(reader.vectors, rows, run), gather_live(reader.codes, rows, run), nearest
        )

    def tried(self, coder: FineCoder) -> FineSummary:
        """A hit counts if it is as near as the last true row.

        Rows beyond the candidates are taken to displace as many hits as the farther half of those do.
        """
        normalizer = coder.model.normalizer
        decoded = coder.decode(self.codes, coder.encode(self.vectors, self.codes))
        exact, rough = (
            Rescorer.exact([HeldArray(rows)], normalizer).rescored(self.queries, self.nearest)
            for rows in (self.vectors, decoded)
        )
        scores, hits = scores_of(exact), np.argsort(rough, axis=1)[:, :TRUE_NEIGHBORS]
        last = np.sort(scores, axis=1)[:, hits.shape[1] - 1, None]
        are_true = np.take_along_axis(scores, hits, axis=1) <= last
        are_far = ~are_true & (hits >= _CANDIDATES // 2)
        recall = less_margin((are_true.mean(axis=1) - are_far.mean(axis=1)).clip(0))
        errors = np.square(normalizer(self.vectors) - normalizer(decoded), dtype=np.float64).sum(axis=1)
        bits = float(coder.plane_bytes.sum() / byte_count(coder.model.columns, 1))
        return FineSummary(bits, round(float(recall), 4), float(np.median(errors)))
