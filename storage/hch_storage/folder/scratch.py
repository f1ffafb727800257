"""The workspace of a training, in its run folder."""

import re
from dataclasses import dataclass, field

from hch_core.arrays import Array, Matrix, Vector
from hch_core.training.reserved import withheld_rows
from hch_storage.folder.live_rows import between
from hch_storage.objects.array_folder import ArrayFolder
from hch_storage.objects.checksums import CHECKSUM_BYTES, checksum_bytes
from hch_storage.objects.location import Location, finished_name
from hch_storage.objects.stored_array import StoredArray

_WORKSPACE = re.compile(r"[0-9a-f]{12}|[0-9a-f]{32}")  # of a run, and of an experiment's task


@dataclass(frozen=True)
class Scratch(ArrayFolder):
    vectors: StoredArray
    stored_labels: StoredArray | None = field(default=None, kw_only=True)  # only where they may be learned
    has_queries: bool = field(default=True, kw_only=True)  # else stored rows are scored

    def labels(self, shard: int) -> tuple[Array, Vector]:
        assert self.stored_labels is not None
        rows, withheld = (
            self.vectors.rows_of(shard),
            withheld_rows(0 if self.has_queries else self.vectors.shape[0]),
        )
        return self.stored_labels.shard(shard), between(withheld, rows.start, rows.stop)

    def rows(self, shard: int) -> Matrix:
        return self.vectors.shard(shard)


def remove_workspaces(folder: Location, known: str | None = None) -> None:
    """Remove from `folder` the workspace named `known`, and others that prove to be HCH's."""
    for name in filter(_WORKSPACE.fullmatch, folder.names()):
        if name == known or _is_workspace(folder / name):
            (folder / name).remove()
    folder.remove_if_empty()


def _is_workspace(folder: Location) -> bool:
    """A user's folder may be named by a date or a commit, and hold .bin files too."""
    names = folder.files()
    if not all(finished_name(name).endswith(".bin") for name in names):
        return False
    whole = [name for name in names if finished_name(name) == name]
    return not whole or any(_was_saved(folder / name) for name in whole)


def _was_saved(file: Location) -> bool:
    with file.open() as stream:
        if stream.read(9)[8:] != b"{":
            return False
    data = file.read()
    return checksum_bytes(data[:-CHECKSUM_BYTES]) == data[-CHECKSUM_BYTES:]
