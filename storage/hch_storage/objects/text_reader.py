"""Reading single rows of a stored array of text."""

import numpy as np

from hch_core.arrays import TEXT, Array, Vector, group_indices
from hch_core.numerics.threads import on_threads
from hch_storage.objects.checksums import stored_bytes
from hch_storage.objects.stored_array import StoredArray
from hch_storage.objects.text_shards import TextIndex, read_index, tail_bytes

_REQUESTS = 32  # at once, to a store
_CHUNKS_READ_APART = 64  # at most; for more, their whole shard is read


class TextReader:
    """It reads only the chunks that hold the rows. Threads may share it."""

    def __init__(self, array: StoredArray) -> None:
        self._array = array
        self._indexes = dict[int, TextIndex]()
        self._unchunked_shards = dict[int, Array]()  # of an older run, which can only be read whole

    def take(self, rows: Vector) -> Array:
        taken, size = np.empty(len(rows), TEXT), self._array.shard_rows

        def take_from_shard(which: Vector) -> Array:
            return self._from_shard(int(rows[which[0]]) // size, rows[which] % size)

        by_shard = group_indices(rows // size)
        found = on_threads(self._thread_count(len(by_shard)))(take_from_shard, by_shard)
        for which, texts in zip(by_shard, found, strict=True):
            taken[which] = texts
        return taken

    def _from_shard(self, shard: int, rows: Vector) -> Array:
        array = self._array
        if not array.has_text_chunks:
            if shard not in self._unchunked_shards:
                self._unchunked_shards[shard] = array.shard(shard)
            return self._unchunked_shards[shard][rows]
        chunks, chunk_of = np.unique(rows // array.chunk_rows, return_inverse=True)
        if len(chunks) > _CHUNKS_READ_APART:
            return array.shard(shard)[rows]
        path, index = array.object_of(shard), self._index(shard)

        def read(chunk: int) -> Array:
            start = index.starts[chunk]
            return index.decoded(path, chunk, stored_bytes(path, start, start + index.lengths[chunk]))

        decoded = np.stack(list(on_threads(self._thread_count(len(chunks)))(read, chunks.tolist())))
        return decoded[chunk_of, rows % array.chunk_rows]

    def _index(self, shard: int) -> TextIndex:
        if shard not in self._indexes:
            array, path = self._array, self._array.object_of(shard)
            counts = array.chunks_in(shard), array.shard_chunks
            index = read_index(path, stored_bytes(path, -tail_bytes(*counts)), *counts)
            array.check_digest(shard, index.digest)
            self._indexes[shard] = index
        return self._indexes[shard]

    def _thread_count(self, requests: int) -> int:
        return 1 if self._array.location.local else max(min(requests, _REQUESTS), 1)
