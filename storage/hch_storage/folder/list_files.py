"""Files that hold lists end to end, each list with its own checksum, so that any can be read by itself."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector, group_indices
from hch_core.numerics.threads import Result, on_threads
from hch_storage.objects.array_file import read_arrays, write_arrays
from hch_storage.objects.checksums import checksum, damaged, stored_bytes
from hch_storage.objects.location import Location

_DIRECTORY = "directory.bin"
_FILE_BYTES = 4 << 20
_BRIDGED_BYTES = 512 << 10  # a request takes longer than fetching so many that nobody wants
_REQUESTS = 32  # at once


class Directory(NamedTuple):
    """A line for each list that has rows in a folder. A file holds consecutive lists."""

    lists: Vector
    rows: Vector
    files: Vector  # the number of the first list in its file
    offsets: Vector  # there, in bytes
    lengths: Vector
    checksums: Vector
    spreads: Vector  # in the index, how far its rows lie from its centre at most

    @classmethod
    def of(cls, written: Iterable[Matrix]) -> "Directory":
        """From the results of `write_lists`, with spreads of 0."""
        lines = np.concatenate([np.empty((0, 6), np.int64), *written])
        return cls(*lines.T, np.zeros(len(lines), np.float32))  # type: ignore[call-arg]

    @classmethod
    def read(cls, folder: Location, expected: int) -> "Directory":
        return cls(**read_arrays(folder / _DIRECTORY, expected))

    def write(self, folder: Location) -> int:
        """Returns its checksum."""
        return write_arrays(folder / _DIRECTORY, self._asdict())

    def by_file(self) -> list[Vector]:
        """Its lines."""
        return list(group_indices(self.files))


def blocks_file(folder: Location, number: int) -> Location:
    return folder / f"blocks-{number}.bin"


def write_lists(folder: Location, data: Vector, numbers: Vector, rows: Vector, edges: Vector) -> Matrix:
    """Store the bytes `data`, in which these lists begin at the `edges`. Returns their directory's lines."""
    lines = []
    for members in group_indices(edges[:-1] // _FILE_BYTES):
        file, own = numbers[members[0]], edges[members[0] : members[-1] + 2]
        blocks_file(folder, file).write(data[own[0] : own[-1]])
        for member, (start, stop) in zip(members, pairwise(own), strict=True):
            digest = checksum(data[start:stop])
            lines.append((numbers[member], rows[member], file, start - own[0], stop - start, digest))
    return np.array(lines, np.int64)


def check_list(file: Location, data: memoryview, directory: Directory, line: int) -> None:
    if len(data) < directory.lengths[line]:
        raise damaged(file, "is cut short")
    if checksum(data) != directory.checksums[line]:
        raise damaged(file, "does not match its checksum")


def checked_lists(file: Location, directory: Directory, lines: Vector) -> Iterator[memoryview]:
    """The bytes of these rising lines, which are of one file, by one request."""
    offsets, lengths = directory.offsets[lines], directory.lengths[lines]
    data = stored_bytes(file, int(offsets[0]), int(offsets[-1] + lengths[-1]))
    for line, offset, length in zip(lines, offsets - offsets[0], lengths, strict=True):
        check_list(file, own := data[offset : offset + length], directory, line)
        yield own


def check_files(folder: Location, directory: Directory) -> None:
    for lines in directory.by_file():
        list(checked_lists(blocks_file(folder, directory.files[lines[0]]), directory, lines))


def in_few_requests(
    fetch: Callable[[Vector], Result], directory: Directory, lines: Vector, files: Vector, is_local: bool
) -> list[Result]:
    """Call `fetch` for each stretch of the lines that one request should bring. `files` has their files."""
    if not len(lines):
        return []
    gaps = np.diff(directory.offsets[lines]) - directory.lengths[lines[:-1]]
    are_apart = (np.diff(files) != 0) | (gaps > _BRIDGED_BYTES)
    requests = np.split(lines, 1 + np.flatnonzero(are_apart))
    return list(on_threads(1 if is_local else min(_REQUESTS, len(requests)))(fetch, requests))
