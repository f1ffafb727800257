"""Building an index, second half: a shuffle by list, so that no process holds all of it."""

from functools import partial
from itertools import count, pairwise

import numpy as np

from hch_core.arrays import Array, Matrix, group_indices, spans
from hch_core.numerics.threads import Map
from hch_core.search.blocks import entries_of, entry_type, in_both_lists, packed
from hch_core.training.exchange import Inbox, by_key, in_batches, inboxes, send
from hch_storage.folder.index_files import DIRECTORY, Directory, blocks_file
from hch_storage.folder.index_routing import Census, NewPart
from hch_storage.objects.array_file import write_arrays
from hch_storage.objects.checksums import checksum
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import read_span

_TASK_BYTES = 32 << 20  # of entries
_FAN_OUT = 64
_FILE_BYTES = 4 << 20


def pack_lists(part: NewPart, lists: StoredArray, census: Census, run: Map) -> tuple[int, int]:
    """Store the part's blocks and its directory. Returns the directory's checksum, and the blocks' bytes.

    A task packs a group of consecutive lists. Entries reach it level by level, by a bounded fan-out.
    """
    most = _TASK_BYTES // entry_type(part.read_model()).itemsize
    group_of = (census.sizes.cumsum() - census.sizes) // most
    level = next(level for level in count() if group_of[-1] < _FAN_OUT ** (level + 1))
    part.work.save("groups", groups=group_of)
    stretches = spans(lists.shape[0], most // 2)
    sent = by_key(run(partial(_scatter, part, lists, level), stretches))
    while level:
        batches = [batch for lines in sent.values() for batch in in_batches(lines, most)]
        boxes = inboxes(part.work, _folder(level), "inboxes", batches)
        sent = by_key(run(partial(_relay, part, level - 1), enumerate(boxes)))
        level -= 1
    boxes = inboxes(part.work, _folder(0), "inboxes", list(sent.values()))
    lines = np.concatenate([np.empty((0, 6), np.int64), *run(partial(_pack, part), boxes)])
    spreads = np.append(census.spreads, np.float32(0))[lines[:, 0]]
    directory = Directory(*lines.T, spreads)  # type: ignore[call-arg]
    return write_arrays(part.path / DIRECTORY, directory._asdict()), int(directory.lengths.sum())


def _folder(level: int) -> str:
    return f"entries-{level}"


def _scatter(part: NewPart, lists: StoredArray, level: int, span: slice) -> Matrix:
    """Send some rows' entries on their way."""
    firsts = entries_of(part.read_model(), read_span(part.codes, span), part.first + np.r_[span])
    firsts["list"], firsts["spill_list"] = read_span(lists, span).T
    return _send(part, level, span.start, in_both_lists(firsts))


def _relay(part: NewPart, level: int, task: tuple[int, Inbox]) -> Matrix:
    sender, inbox = task
    return _send(part, level, sender, _received(part, inbox))


def _send(part: NewPart, level: int, sender: int, entries: Array) -> Matrix:
    keys = part.work.load("groups")["groups"][entries["list"]] // _FAN_OUT**level
    as_bytes = entries.view(np.uint8).reshape(len(entries), -1)
    return send(part.work, _folder(level), sender, as_bytes, keys, len(entries))


def _received(part: NewPart, inbox: Inbox) -> Array:
    return np.concatenate(inbox.pieces(part.work)).view(entry_type(part.read_model()))[:, 0]


def _pack(part: NewPart, inbox: Inbox) -> Array:
    """Store a group's lists. Returns their lines of the directory, without the spreads."""
    model, entries = part.read_model(), _received(part, inbox)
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
