"""What each stage tells the later ones. A run's record stores it, so it holds only what JSON can."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, TypeAlias, TypeVar

Pieces: TypeAlias = Sequence[Sequence[Any]]  # the name and row count of each `Piece`


@dataclass(frozen=True)
class Summary:
    """A field that a later release adds needs a default, for the records that lack it."""

    stage: ClassVar[str]


Kind = TypeVar("Kind", bound=Summary)


@dataclass(frozen=True)
class Summaries:
    """Those of the finished stages, looked up by their type."""

    by_stage: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __getitem__(self, kind: type[Kind]) -> Kind:
        return kind(**self.by_stage[kind.stage])

    def get(self, kind: type[Kind]) -> Kind | None:
        return self[kind] if kind.stage in self.by_stage else None

    def add(self, summary: Summary) -> None:
        self.by_stage[summary.stage] = asdict(summary)


@dataclass(frozen=True)
class ReduceSummary(Summary):
    stage = "reduce"
    components: int  # of r
    width: int  # of y, the components that are kept
    sample: Pieces  # rows as the source has them
    reduced_sample: Pieces  # their r, without the outliers
    reserved: Pieces = ()  # under `compact`, rows that nothing is fitted to


@dataclass(frozen=True)
class DecisionSummary(Summary):
    stage = "decision feature"
    feature: int
    weights: list[float]  # v, of each component that was searched


@dataclass(frozen=True)
class PartitionSummary(Summary):
    stage = "partition"
    boundaries: list[float]  # of the hyper-classes, along the decision feature
    histogram: dict[str, list[float]]  # `counts` and `edges` of a sample along it
    class_sizes: list[int]
    group_classes: list[int]  # each group's hyper-class
    blocks: int
    largest_block: int
    block_pairs: int  # the sum of the blocks' squared sizes
    group_rows: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class FeaturesSummary(Summary):
    stage = "features"
    width: int  # of Phi


@dataclass(frozen=True)
class AlternateSummary(Summary):
    stage = "alternate"
    objective: list[dict[str, float]]  # each term and the `total`, per row, after each iteration
    rechosen_totals: list[float] = field(default_factory=list)  # of Eq. 18 under each iteration's own alphas


@dataclass(frozen=True)
class RefineSummary(Summary):
    stage = "refine"
    steps: int  # taken
    walk_length: int
    labelled_share: float = 0  # of the rows, under `use_labels`


@dataclass(frozen=True)
class CellsSummary(Summary):
    stage = "cells"
    sizes: list[int]  # rows of the sample in each cell of the finest division
    divisions: list[list[int]] = field(default_factory=list)  # the same for each that is to be tried


@dataclass(frozen=True)
class DecodersSummary(Summary):
    stage = "decoders"
    probe: int  # cells that hold nearly all of a query's true neighbours
    chosen: int | None = None  # the number of the division
    errors: list[float] = field(default_factory=list)  # of each division


def chosen_cell_sizes(summaries: Summaries) -> list[int]:
    """None before the decoders are fitted."""
    if not (decoders := summaries.get(DecodersSummary)):
        return []
    cells = summaries[CellsSummary]
    return cells.sizes if decoders.chosen is None else cells.divisions[decoders.chosen]
