"""What becomes of users' changes when the source changes under them. docs/operations.md has the rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Vector
from hch_pipeline.syncing.comparing import Differences
from hch_storage.folder.edits import NOT_SEEN, UNKNOWN, Edit, edit_id_type, net_edits, vector_digests
from hch_storage.folder.reader import RunReader
from hch_storage.tables.columns import read_rows
from hch_storage.tables.table import Table


@dataclass(frozen=True)
class Settled:
    id_type: np.dtype
    hidden: Vector  # for each fresh line, whether a user's removal or replacement hides it
    overriding: Vector  # likewise, whether it takes the place of rows that users added
    overridden: Vector  # those rows
    standing: Vector  # rows that users added, and that stay though the source has a fresh line with their id
    noted: dict[Any, int]  # the digest of the source's vector for each id of those; UNKNOWN for removed ones
    forgotten: set[Any]  # ids whose edits have no more to say
    doubled: list[Any]  # ids that the source has twice, in files that were not both read


def settled(reader: RunReader, table: Table | None, found: Differences) -> Settled:
    id_type = TEXT if found.ids.dtype == TEXT else edit_id_type(reader)
    edits, fresh = net_edits(reader, id_type), found.fresh
    keys = found.ids[fresh].astype(id_type).tolist()
    rows, ids = reader.live_rows_with(found.ids[fresh])
    are_added, ids = ~reader.are_from_source(rows), ids.astype(id_type)
    added = set(ids[are_added].tolist())

    contested = [number for number, key in enumerate(keys) if key in added]
    digests = vector_digests(read_rows(table.vectors, fresh[contested])) if table and contested else []
    noted = {}
    for number, digest in zip(contested, digests, strict=True):
        before = edits.get(keys[number], Edit()).source_vector
        if before == digest or (before == UNKNOWN and not found.have_other_vector[fresh[number]]):
            noted[keys[number]] = digest
    overridden = added - noted.keys()
    hidden = [key not in overridden and edits.get(key, Edit()).hides for key in keys]
    noted |= {key: UNKNOWN for key in keys if edits.get(key) == Edit(True, NOT_SEEN) and key not in added}
    give_way = np.array([key in overridden for key in ids.tolist()], bool)
    return Settled(
        id_type,
        np.array(hidden, bool),
        np.array([key in overridden for key in keys], bool),
        rows[are_added & give_way],
        rows[are_added & ~give_way],
        noted,
        (overridden | _without_a_row(reader, found, edits, id_type)) & edits.keys(),
        ids[~are_added & ~np.isin(rows, found.outdated) & ~np.isin(rows, found.earlier)].tolist(),
    )


def _without_a_row(
    reader: RunReader, found: Differences, edits: dict[Any, Edit], id_type: np.dtype
) -> set[Any]:
    """Edited ids that the source is known to lack."""
    if not edits:
        return set()
    lacking = set(reader.take("ids", found.gone).astype(id_type).tolist())
    lacking.update(key for key, edit in edits.items() if edit.source_vector == NOT_SEEN)
    return lacking - set(found.ids.astype(id_type).tolist())
