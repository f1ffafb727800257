"""What one version of a run, or an ingested store, holds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Matrix, Vector, rows_before_removal
from hch_core.errors import InputError
from hch_core.lazy import PickledBare, cached
from hch_core.model.base import Model
from hch_core.search.curve import Curve
from hch_storage.folder.dataset import Dataset, metadata_array_names
from hch_storage.folder.decoded import DecodedRows
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.id_index import scan_for_ids
from hch_storage.folder.index_files import IndexFiles
from hch_storage.folder.live_rows import LiveRows, between
from hch_storage.folder.logs import Log, LogPiece
from hch_storage.folder.manifest import Manifest, new_id
from hch_storage.folder.record import Record
from hch_storage.folder.single_rows import JoinedRows
from hch_storage.folder.source_files import WHOLE, SourceFile, SourceFiles, are_within
from hch_storage.folder.summaries import EvaluateSummary
from hch_storage.folder.trained import Trained
from hch_storage.folder.updates import Updated
from hch_storage.objects.location import Location
from hch_storage.tables.columns import Joined, common_type
from hch_storage.tables.metadata import Metadata, constant, joined_metadata_columns, joint_trait
from hch_storage.tables.table import Nullable

_ROWS_PER_LOOKUP = 200  # scanning so many ids takes about as long as looking one up
_FEW_IDS = 64  # are always looked up


@dataclass(frozen=True, eq=False)
class RunReader(PickledBare):
    """A change makes a new reader from the old, and publishes that.

    A row is a number among all the stored rows, and stays the same until a vacuum or a training. A position
    counts only the live rows, which are those that have not been removed.
    """

    root: Location  # the top of the run's folder
    manifest: Manifest
    training: Trained
    fragments: tuple[Fragment, ...]  # none before the source is ingested
    deletions: Log = field(default_factory=Log)
    edits: Log = field(default_factory=Log)
    sources: Log = field(default_factory=Log)  # of one piece, which is a `SourceFiles`
    updates: Mapping[str, Log] = field(default_factory=dict)  # by the column

    @property
    def logs(self) -> list[Log]:
        return [self.deletions, self.edits, self.sources, *self.updates.values()]

    @property
    def folder(self) -> Location:
        """As users know it: in a series, that of the training."""
        return self.root / self.manifest.training if self.manifest.is_series else self.root

    @property
    def record(self) -> Record:
        return self.training.record

    @property
    def trained(self) -> bool:
        return "encode" in self.record.stages

    @property
    def model(self) -> Model:
        return self.training.model

    @property
    def curve(self) -> Curve | None:
        return self.training.curve

    @property
    def scores(self) -> dict[str, Any]:
        """As training measured them."""
        return self.record.summaries[EvaluateSummary].scores

    @property
    def changed(self) -> bool:
        """Whether the rows are others than training stored."""
        return self.manifest.content != self.record.id

    @cached
    def index(self) -> IndexFiles | None:
        if not (summary := self.training.index):
            return None
        later = [
            fragment.part
            for fragment, first in zip(self.fragments, self.firsts, strict=False)
            if fragment.part and first >= self.training.indexed_rows
        ]
        first_part, *others = self.training.index_parts
        return IndexFiles(self.folder, summary, first_part, [*others, *later])

    @property
    def decodes_vectors(self) -> bool:
        """Whether its `vectors` are decoded from fine codes, since it keeps none."""
        return not self.record.keeps_vectors and self.training.fine is not None

    @property
    def has_vectors(self) -> bool:
        """Kept or decoded."""
        return self.record.keeps_vectors or self.decodes_vectors

    def require_vectors(self, purpose: str, or_decoded: bool = False) -> None:
        if not (self.has_vectors if or_decoded else self.record.keeps_vectors):
            flag = (
                "--target-recall" if self.record.request["options"].get("target_recall") else "--no-vectors"
            )
            other = ", or with --fine-bits" if or_decoded and self.model.cell_count else ""
            raise InputError(
                f"{self.folder}: was trained with {flag}, and {purpose} needs the vectors. "
                f"Train again from the source without that flag{other}."
            )

    # Rows and positions.

    @cached
    def firsts(self) -> list[int]:
        """Each fragment's first row, and then the count of all."""
        return list(accumulate((fragment.rows for fragment in self.fragments), initial=0))

    @property
    def stored_rows(self) -> int:
        return self.firsts[-1]

    @cached
    def rows(self) -> int:
        """The live ones."""
        return self.stored_rows - len(self.deletions)

    @cached
    def removed(self) -> Vector:
        """Sorted."""
        return np.sort(self.deletions.column("rows").astype(np.int64), kind="stable")

    def are_live(self, rows: Vector) -> Vector:
        if not (self.deletions.pieces and len(rows)):
            return np.ones(len(rows), bool)
        return self.removed.take(np.searchsorted(self.removed, rows), mode="clip") != rows

    def positions_of(self, rows: Any) -> Any:
        """How many live rows come before each."""
        return rows - np.searchsorted(self.removed, rows)

    def rows_at(self, positions: Array) -> Array:
        return rows_before_removal(positions, self.removed)

    @cached
    def source_files(self) -> SourceFiles:
        if self.sources.pieces:
            return SourceFiles.of(self.sources.pieces[0].columns)
        return SourceFiles.in_order(self.record.source, {WHOLE: SourceFile()}, [self.manifest.source_rows])

    @property
    def source_contents(self) -> str:
        """The fingerprint of the source that it is level with."""
        return self.manifest.source_contents or self.record.request["contents"]["source"]

    def are_from_source(self, rows: Vector) -> Vector:
        """Whether the source has them, as far as this version knows. A user may have removed them."""
        if not self.manifest.is_synced:
            return rows < self.manifest.source_rows
        return are_within(self.sources.pieces[0].columns["ranges"], rows)

    @cached
    def added_rows(self) -> Vector:
        """The live ones that users have added."""
        rows = np.arange(0 if self.manifest.is_synced else self.manifest.source_rows, self.stored_rows)
        rows = rows[~self.are_from_source(rows)]
        return rows[self.are_live(rows)]

    # The live rows' columns, with a part for each fragment.

    @property
    def datasets(self) -> list[Dataset]:
        return [fragment.data for fragment in self.fragments]

    @property
    def codes(self) -> list[LiveRows]:
        return self._live(fragment.codes for fragment in self.fragments)

    def live(self, array_name: str) -> list[LiveRows]:
        """Of an array that all fragments have."""
        return self._live(fragment.column(array_name) for fragment in self.fragments)

    @property
    def vectors(self) -> list[LiveRows]:
        """Unless it `has_vectors`, only their shape and type can be read."""
        if self.decodes_vectors:
            return self._live(DecodedRows.of(self.training, fragment) for fragment in self.fragments)
        return self._live(dataset.vectors for dataset in self.datasets)

    @property
    def ids(self) -> list[LiveRows]:
        return self._live(fragment.ids for fragment in self.fragments)

    @property
    def labels(self) -> list[LiveRows | None]:
        """None for a part that has none."""
        return self._live(dataset.arrays.get("labels") for dataset in self.datasets)

    @property
    def metadata(self) -> Metadata:
        return self.metadata_in(range(len(self.fragments)))

    def metadata_in(self, parts: Sequence[int]) -> Metadata:
        """Of these parts."""
        vectors, each = self.vectors, []
        for part in parts:
            removed = vectors[part].removed
            each.append(
                [
                    pair and Nullable(LiveRows(pair[0], removed), LiveRows(pair[1], removed))
                    for pair in self.fragments[part].data.metadata
                ]
            )
        counts = [vectors[part].shape[0] for part in parts]
        columns = dict(joined_metadata_columns(self.metadata_names, each, counts))
        first = int(self.positions_of(self.firsts[parts[0]])) if parts else 0
        for name, updated in self.updated.items():
            live, dtype = updated.where(self.are_live(updated.rows)), self.metadata_types[name]
            assert dtype is not None
            own = live._replace(rows=self.positions_of(live.rows)).between(first, first + sum(counts))
            columns[name] = own.over(columns[name] or constant(None, dtype, sum(counts)), dtype)
        traits = self.manifest.traits
        return {name: each and replace(each, trait=traits.get(name, "")) for name, each in columns.items()}

    @cached
    def metadata_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.datasets[0].metadata_names, *self.manifest.added_columns)))

    @property
    def source_columns(self) -> tuple[str, ...]:
        """Of the metadata, those that come from the source."""
        asked = self.record.request["options"].get("metadata") or ()
        return tuple(
            name for name in self.metadata_names if name in asked or name not in self.manifest.added_columns
        )

    @cached
    def updated(self) -> dict[str, Updated]:
        return {name: Updated.of(log) for name, log in self.updates.items()}

    def _live(self, arrays: Iterable[Any]) -> list[Any]:
        edges = pairwise(self.firsts)
        return [
            array and LiveRows(array, between(self.removed, *edge))
            for array, edge in zip(arrays, edges, strict=True)
        ]

    # Types, and single stored rows.

    @cached
    def id_type(self) -> np.dtype:
        return common_type([fragment.ids for fragment in self.fragments])

    @cached
    def metadata_types(self) -> dict[str, np.dtype | None]:
        """None for a column without a value."""
        types = {}
        for number, name in enumerate(self.metadata_names):
            arrays: list[Any] = [each.column(metadata_array_names(number)[0]) for each in self.fragments]
            arrays += [piece.columns["values"] for piece in self.updates.get(name, Log()).pieces]
            arrays = [array for array in arrays if array is not None]
            types[name] = common_type(arrays) if arrays else None
        return types

    def type_of(self, array_name: str) -> np.dtype | None:
        arrays = [array for fragment in self.fragments if (array := fragment.column(array_name))]
        return common_type(arrays) if arrays else None

    def take(self, array_name: str, rows: Vector) -> Array:
        """These rows of an array that some fragment has, read by themselves. Other fragments give zeros."""
        if array_name not in self._single_rows:
            arrays = [array for fragment in self.fragments if (array := fragment.column(array_name))]
            parts = [fragment.single_rows(array_name) for fragment in self.fragments]
            counts = [fragment.rows for fragment in self.fragments]
            self._single_rows[array_name] = JoinedRows(
                parts, counts, arrays[0].shape[1:], common_type(arrays)
            )
        return self._single_rows[array_name].take(rows)

    def vectors_at(self, rows: Vector) -> Matrix:
        if self.decodes_vectors:
            return self.training.fine_coder.decode(self.take("codes", rows), self.take("fine", rows))
        return self.take("vectors", rows)

    @cached
    def _single_rows(self) -> dict[str, JoinedRows]:
        return {}

    def is_worth_looking_up(self, count: int) -> bool:
        """Whether so many ids are found sooner through the index of ids than by a pass over all."""
        return count <= _FEW_IDS or count * _ROWS_PER_LOOKUP <= self.stored_rows

    def rows_with(
        self, wanted: Array, ids_at: Callable[[Vector], Array] | None = None
    ) -> tuple[Vector, Array]:
        """The stored rows that have a `wanted` id, in order, and their ids. Text ids give text."""
        wanted = wanted.astype(TEXT, copy=False) if self.id_type == TEXT else wanted
        if not self.is_worth_looking_up(len(wanted)):
            return scan_for_ids(Joined(tuple(fragment.ids for fragment in self.fragments)), wanted)
        texts, candidates = {str(each) for each in wanted.tolist()}, set()
        for fragment, first in zip(self.fragments, self.firsts, strict=False):
            candidates.update([first + row for row in fragment.id_lookup.candidates(texts)])
        rows = np.array(sorted(candidates), np.int64)
        if not candidates:
            return rows, wanted[:0]
        ids = (ids_at(rows) if ids_at else self.take("ids", rows)).astype(wanted.dtype, copy=False)
        are_wanted = [str(each) in texts for each in ids.tolist()]
        return (rows, ids) if all(are_wanted) else (rows[are_wanted], ids[are_wanted])

    def live_rows_with(
        self, wanted: Array, ids_at: Callable[[Vector], Array] | None = None
    ) -> tuple[Vector, Array]:
        rows, ids = self.rows_with(wanted, ids_at)
        if not self.deletions.pieces:
            return rows, ids
        are_live = self.are_live(rows)
        return rows[are_live], ids[are_live]

    # Steps towards the next version.

    def with_facts(self, **facts: Any) -> "RunReader":
        """With other values in its manifest."""
        return replace(self, manifest=replace(self.manifest, **facts))

    def without_rows(self, rows: Vector) -> "RunReader":
        """Of the live ones."""
        if not len(rows):
            return self
        deletions = self.deletions.appended(self.root, rows=rows.astype(np.min_scalar_type(int(rows.max()))))
        return replace(self, deletions=deletions).with_facts(content=new_id())

    def with_fragment(self, fragment: Fragment) -> "RunReader":
        longer = replace(self, fragments=(*self.fragments, fragment))
        return longer.with_facts(content=new_id()).with_traits(fragment.data.traits)

    def with_columns(self, names: Iterable[str]) -> "RunReader":
        """With these among its metadata."""
        new = tuple(name for name in names if name not in self.metadata_names)
        return self.with_facts(added_columns=self.manifest.added_columns + new) if new else self

    def with_traits(self, traits: Mapping[str, str]) -> "RunReader":
        own = self.manifest.traits
        joint = {name: joint_trait([trait, own.get(name, "")]) for name, trait in traits.items() if trait}
        return self.with_facts(traits=own | joint) if joint else self

    def with_updates(self, name: str, lines: Updated) -> "RunReader":
        """The index stays as good as it was."""
        log = self.updates.get(name, Log()).appended(self.root, **lines._asdict())
        content, indexed = new_id(), self.manifest.indexed_content
        indexed = content if indexed == self.manifest.content else indexed
        return replace(self, updates={**self.updates, name: log}).with_facts(
            content=content, indexed_content=indexed
        )

    def with_source_files(self, files: SourceFiles) -> "RunReader":
        log = Log((LogPiece(self.root, unsaved=files.arrays()),))
        return replace(self, sources=log).with_facts(source_rows=files.stored_rows)
