"""Encode: every stored row through the model, a shard of codes for each shard of vectors."""

from functools import partial

import numpy as np

from hch_core.arrays import spans
from hch_core.numerics.threads import Map
from hch_storage.folder.model_file import read_model
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray

_SHARDS_PER_TASK = 2


def encode(model: Location, bits: int, vectors: StoredArray, location: Location, run: Map) -> StoredArray:
    codes = StoredArray(location, (vectors.shape[0], -(-bits // 8)), np.dtype(np.uint8), vectors.shard_rows)
    tasks = [vectors.shards[span] for span in spans(len(vectors.shards), _SHARDS_PER_TASK)]
    results = run(partial(_encode_shards, model, vectors, codes), tasks)
    return codes.completed([digest for digests in results for digest in digests])


def _encode_shards(model: Location, vectors: StoredArray, codes: StoredArray, shards: range) -> list[int]:
    encoder = read_model(model)
    return [codes.write_shard(shard, encoder.encode(vectors.shard(shard), n_jobs=1)) for shard in shards]
