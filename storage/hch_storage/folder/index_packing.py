"""Building an index, second half: a shuffle by list, in which a task packs some consecutive lists."""

from functools import partial

import numpy as np

from hch_core.arrays import Array, Matrix
from hch_core.numerics.threads import Map
from hch_core.search.blocks import entries_of, entry_type, in_both_lists, packed
from hch_storage.folder.index_routing import Census, NewPart
from hch_storage.folder.list_files import Directory, write_lists
from hch_storage.folder.shuffling import Shuffle
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import read_span


def pack_lists(part: NewPart, lists: StoredArray, census: Census, run: Map) -> tuple[int, int]:
    """Store the part's blocks and its directory. Returns the directory's checksum, and the blocks' bytes."""
    shuffle = Shuffle(part.work, entry_type(part.read_model()), "list")
    stretches, task_of = shuffle.stretches(lists.shape[0]), shuffle.even_tasks(census.sizes)
    written = shuffle(partial(_entries, part, lists), stretches, task_of, partial(_pack, part), run)
    directory = Directory.of(written)
    directory = directory._replace(spreads=np.append(census.spreads, np.float32(0))[directory.lists])
    return directory.write(part.path), int(directory.lengths.sum())


def _entries(part: NewPart, lists: StoredArray, span: slice) -> Array:
    firsts = entries_of(part.read_model(), read_span(part.codes, span), part.first + np.r_[span])
    firsts["list"], firsts["spill_list"] = read_span(lists, span).T
    return in_both_lists(firsts)


def _pack(part: NewPart, entries: Array) -> Matrix:
    blocks, list_of = packed(part.read_model(), entries)
    numbers, first_blocks = np.unique(list_of, return_index=True)
    edges = np.append(first_blocks, len(blocks)) * blocks.itemsize
    return write_lists(
        part.path, blocks.view(np.uint8), numbers, np.bincount(entries["list"])[numbers], edges
    )
