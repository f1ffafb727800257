"""Building an index, second half: a shuffle by list, so that no process holds all of it."""

from functools import partial
from itertools import pairwise

import numpy as np

from hch_core.arrays import Array, Vector, group_indices, spans
from hch_core.numerics.threads import Map
from hch_core.search.blocks import NO_LIST, entries_of, entry_type, packed
from hch_storage.folder.index_files import DIRECTORY, Directory, blocks_file
from hch_storage.folder.index_routing import NewPart
from hch_storage.objects.array_file import read_arrays, write_arrays
from hch_storage.objects.checksums import checksum
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import all_pieces, read_span

_TASK_BYTES = 32 << 20  # of entries
_FILE_BYTES = 4 << 20


def pack_lists(part: NewPart, lists: StoredArray, spreads: Vector, run: Map) -> tuple[int, int]:
    """Store the part's blocks and its directory. Returns the directory's checksum, and the blocks' bytes."""
    most = _TASK_BYTES // entry_type(part.read_model()).itemsize
    sizes = np.zeros(NO_LIST + 1, np.int64)
    for piece in all_pieces(lists):
        sizes += np.bincount(piece.ravel(), minlength=len(sizes))
    group_of = (sizes.cumsum() - sizes)[:NO_LIST] // most
    stretches = list(spans(lists.shape[0], most // 2))
    writers: dict[int, list[int]] = {}
    groups_of_stretches = run(partial(_scatter, part, lists, group_of[: len(spreads) + 1]), stretches)
    for stretch, groups in zip(stretches, groups_of_stretches, strict=True):
        for group in groups:
            writers.setdefault(group, []).append(stretch.start)
    lines = np.concatenate([np.empty((0, 6), np.int64), *run(partial(_pack, part), sorted(writers.items()))])
    directory = Directory(*lines.T, np.append(spreads, np.float32(0))[lines[:, 0]])  # type: ignore[call-arg]
    return write_arrays(part.path / DIRECTORY, directory._asdict()), int(directory.lengths.sum())


def _scatter(part: NewPart, lists: StoredArray, group_of: Vector, span: slice) -> list[int]:
    """Save some rows' entries, each with its group of lists. Returns the groups that got some."""
    firsts = entries_of(part.read_model(), read_span(part.codes, span), part.first + np.r_[span])
    firsts["list"], firsts["twin"] = read_span(lists, span).T
    seconds = firsts[firsts["twin"] != NO_LIST]
    seconds["list"], seconds["twin"] = seconds["twin"].copy(), seconds["list"].copy()
    entries = np.concatenate([firsts, seconds])
    groups = group_of[entries["list"]]
    for members in group_indices(groups):
        file = part.work(f"entries-{groups[members[0]]}-{span.start}")
        write_arrays(file, {"bytes": entries.take(members).view(np.uint8)}, durable=False)
    return np.unique(groups).tolist()


def _pack(part: NewPart, task: tuple[int, list[int]]) -> Array:
    """Store a group's lists. Returns their lines of the directory, without the spreads."""
    (group, writers), model = task, part.read_model()
    saved = [read_arrays(part.work(f"entries-{group}-{writer}"))["bytes"] for writer in writers]
    entries = np.concatenate(saved).view(entry_type(model))
    del saved
    blocks, list_of = packed(model, entries)
    numbers, first_blocks = np.unique(list_of, return_index=True)
    data, rows = blocks.view(np.uint8), np.bincount(entries["list"])
    edges = np.append(first_blocks, len(blocks)) * blocks.itemsize
    lines = []
    for members in group_indices(edges[:-1] // _FILE_BYTES):
        file, own = numbers[members[0]], edges[members[0] : members[-1] + 2]
        blocks_file(part.path, file).write(data[own[0] : own[-1]])
        for number, (start, stop) in zip(numbers[members], pairwise(own), strict=True):
            lines.append(
                (number, rows[number], file, start - own[0], stop - start, checksum(data[start:stop]))
            )
    return np.array(lines, np.int64)
