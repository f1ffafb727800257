"""run.json: what a training was asked for, and how far it has come."""

import uuid
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from hch_core.settings import ADDED_SETTINGS
from hch_core.training.summaries import Summaries, Summary
from hch_storage.folder.migrations import record_1_to_2, record_3_to_4
from hch_storage.folder.names import MODEL, OLDER_DATA, RECORD, VERSIONS
from hch_storage.objects.checksums import damaged
from hch_storage.objects.formats import Content, ForeignFileError, Format
from hch_storage.objects.location import Location

# Version 3 only adds the index, the curve, metadata and history, which a writer of version 2 would lose.
_FORMAT = Format("hch-run", "the record of an HCH run", migrations=(record_1_to_2, dict, record_3_to_4))
_HAS_VERSIONS = {"versions": VERSIONS}


@dataclass
class Record:
    """Until the training is complete, it is replaced whole, after the objects that it lists are stored."""

    source: str  # without credentials
    request: dict[str, Any]  # all that decides the result: settings, options and fingerprints
    code: str  # the release and digest of the code that began it; empty if that was not recorded
    rows_key: str = ""  # the same for two trainings that store the same rows; empty up to format 3
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    data: str = ""  # the path of its rows, from the top of the run's folder
    after: int = 0  # the version that was the latest when it began
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)  # finished ones: seconds and summary
    checkpoint: dict[str, Any] = field(default_factory=dict)  # of the stage under way
    complete: bool = False
    damaged: bool = False  # resuming failed on a damaged object
    older: dict[str, Any] | None = None  # in a run of format 3 or older, its changes

    @property
    def part_name(self) -> str:
        """Of the rows, the codes and the index that the training stores."""
        return f"0-{self.id[:6]}"

    @property
    def is_of_this_format(self) -> bool:
        """Whether it was begun in a folder with versions, and so is all that its first version needs."""
        return bool(self.rows_key)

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
        if not stored:
            return {}
        return stored | {name: value for name, value in ADDED_SETTINGS.items() if name not in stored}

    def with_summary(self, summary: Summary) -> "Record":
        """A copy, in which that stage has this summary."""
        stage = self.stages.get(summary.stage, {"seconds": 0.0}) | {"summary": asdict(summary)}
        return replace(self, stages=self.stages | {summary.stage: stage})

    def write(self, file: Location) -> None:
        _FORMAT.write(file, vars(self))

    @classmethod
    def read(cls, file: Location) -> "Record | None":
        """None where there is no file, or only the mark of a folder with versions."""
        content = _content(file)
        return cls(**content) if content and content != _HAS_VERSIONS else None


def has_versions(folder: Location) -> bool:
    """Whether this is the top of a run of format 4 or later."""
    return _content(folder / RECORD) == _HAS_VERSIONS


def mark_as_versioned(folder: Location) -> None:
    """From here on the manifests count, and earlier releases refuse the folder by its format."""
    _FORMAT.write(folder / RECORD, _HAS_VERSIONS)


def _content(file: Location) -> Content | None:
    try:
        return _FORMAT.read(file)
    except ForeignFileError:
        names = set(file.sibling("").names())
        if MODEL in names and names & {OLDER_DATA, VERSIONS}:
            raise damaged(file, "cannot be read") from None
        raise
