"""run.json: what a folder was asked to hold, and how far it has come."""

import uuid
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from hch_core.settings import ADDED_SETTINGS
from hch_core.training.summaries import Summaries, Summary
from hch_storage.folder.migrations import record_1_to_2
from hch_storage.objects.checksums import damaged
from hch_storage.objects.formats import ForeignFileError, Format
from hch_storage.objects.location import Location

RECORD = "run.json"
DATA = "data.zarr"
CODES = "codes.zarr"
MODEL = "model.npz"
TRUTH = "truth.zarr"
ADDED = "added"  # a folder in it for each change: the rows that it added, and those that it removed
REMOVED = "removed.zarr"
INDEX = "index"  # a folder in it for each part
HISTORY = "history"  # of rows that are no longer stored
SCRATCH = "scratch"
CONTENT = (DATA, CODES, MODEL, TRUTH, ADDED, INDEX, HISTORY, SCRATCH)
_STORING_STAGES = ("ingest", "encode", "index", "evaluate")

# Version 3 only adds the index, the curve, metadata and history, which a writer of version 2 would lose.
_FORMAT = Format("hch-run", "the record of an HCH run", migrations=(record_1_to_2, dict))


@dataclass
class Record:
    """Replaced whole and atomically, after the objects that it lists are stored."""

    source: str  # without credentials
    request: dict[str, Any]  # all that decides the result: settings, options and fingerprints
    code: str  # the release and digest of the code that began it; empty if that was not recorded
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)  # finished ones: seconds and summary
    checkpoint: dict[str, Any] = field(default_factory=dict)  # of the stage under way
    added: list[dict[str, Any]] = field(default_factory=list)
    removed: list[dict[str, Any]] = field(default_factory=list)
    history: dict[str, Any] = field(default_factory=dict)  # what `history.py` cannot tell from the rows
    carried: str = ""  # the content version that it had once another run's changes were carried into it
    added_error: list[float] = field(
        default_factory=lambda: [0, 0]
    )  # the sum over added rows, and their count
    rewrites: str = ""  # the content version that a vacuum made this run from
    complete: bool = False
    damaged: bool = False  # resuming failed on a damaged object
    folder: str = ""  # the subfolder with the files, while they replace an older run's

    @property
    def content_version(self) -> str:
        """The same for two records only if they hold the same model, and the same rows in the same order."""
        changes = " ".join(change["name"] for change in (*self.added, *self.removed))
        return (
            uuid.uuid5(uuid.NAMESPACE_OID, f"{self.id} {changes}").hex
            if changes
            else self.rewrites or self.id
        )

    @property
    def keeps_vectors(self) -> bool:
        return not (self.complete and self.request["options"].get("no_vectors"))

    @property
    def uses_labels(self) -> bool:
        """Then -1 and empty text stand for no label."""
        return bool(self.settings.get("use_labels"))

    @property
    def summaries(self) -> Summaries:
        return Summaries({name: stage["summary"] for name, stage in self.stages.items()})

    @property
    def under_way(self) -> Summaries:
        """The summary that an unfinished stage gave at its last checkpoint."""
        return Summaries({self.checkpoint["stage"]: self.checkpoint["summary"]} if self.checkpoint else {})

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that this release has; none for an ingested store."""
        stored = self.request["settings"]
        return (
            stored | {name: ADDED_SETTINGS[name] for name in ADDED_SETTINGS if name not in stored}
            if stored
            else {}
        )

    def with_summary(self, summary: Summary) -> "Record":
        """A copy, in which that stage has this summary."""
        stage = self.stages.get(summary.stage, {"seconds": 0.0}) | {"summary": asdict(summary)}
        return replace(self, stages=self.stages | {summary.stage: stage})

    def for_searching(self) -> "Record":
        """Without what the stages that learn told each other, which grows with the rows."""
        return replace(
            self, stages={name: self.stages[name] for name in _STORING_STAGES if name in self.stages}
        )

    def write(self, folder: Location) -> None:
        _FORMAT.write(folder / RECORD, vars(self))

    @classmethod
    def read(cls, folder: Location) -> "Record | None":
        """None where the folder has no record."""
        try:
            content = _FORMAT.read(folder / RECORD)
        except ForeignFileError:
            if {DATA, MODEL} <= set(folder.names()):
                raise damaged(folder / RECORD, "cannot be read") from None
            raise
        return cls(**content) if content else None
