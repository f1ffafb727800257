"""The summaries of the stages that store arrays. Each array stands as its `StoredArray.entry`."""

from dataclasses import dataclass, field
from typing import Any

from hch_core.training.summaries import Summary


@dataclass(frozen=True)
class IngestSummary(Summary):
    stage = "ingest"
    data: dict[str, Any]  # a `Dataset.entry`
    skipped: int
    held_out: int
    metric: str | None  # where the source names one
    read: str  # the source, in words
    id_index: int | None = None  # its checksum, where ids are stored
    shard_rows: list[int] = field(
        default_factory=list
    )  # stored from each file, if each can be read by itself


@dataclass(frozen=True)
class EncodeSummary(Summary):
    stage = "encode"
    model: int  # the checksum of its file
    codes: dict[str, Any]


@dataclass(frozen=True)
class IndexSummary(Summary):
    stage = "index"
    asked: int | None  # the number of lists that the user gave
    spill: bool
    lists: int = 0
    centres: int | None = None  # the checksum of their file, which is in the first part
    parts: list[dict[str, Any]] = field(default_factory=list)  # of consecutive rows, each with its `path`
    version: int = 1


@dataclass(frozen=True)
class FineSummary(Summary):
    stage = "fine"
    bits: float  # a column, on average
    recall: float  # of the true 10, by the fine codes of all rows, less a margin for the luck of the queries
    error: float  # the median squared distance from a normalized row to what it decodes to
    coder: int = 0  # the checksum of its file
    codes: dict[str, Any] = field(default_factory=dict)
    version: int = 1


@dataclass(frozen=True)
class EvaluateSummary(Summary):
    stage = "evaluate"
    scores: dict[str, Any]  # as `hch evaluate --json` prints them
    truth: dict[str, Any] | None  # None once a vacuum has rewritten the rows
    curve: dict[str, Any] | None = None  # a `Curve`
    error: float | None = None  # of the decoder, on unseen rows
