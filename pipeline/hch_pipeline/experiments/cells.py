"""A cell: one training and its scores, stored in a file of its own by the task that ran it."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, TypeAlias

from hch_core.errors import DamageError
from hch_core.settings import ADDED_SETTINGS
from hch_pipeline.experiments.bench import Bench
from hch_pipeline.experiments.encoders import trained
from hch_pipeline.experiments.folder import CELLS, SCRATCH
from hch_pipeline.experiments.methods import Trial
from hch_pipeline.experiments.plugins import PluginError
from hch_pipeline.experiments.scores import scores
from hch_pipeline.experiments.stopwatch import timed
from hch_storage.objects.formats import ForeignFileError, Format
from hch_storage.objects.location import Location

Cell: TypeAlias = dict[str, Any]
_FORMAT = Format("hch-cell", "a cell of an experiment")
# A release that changes the scores of the same settings puts its own number here, for all or for one kind.
_SCORED_AS_IN: dict[str | None, str] = {None: "0.1.0", "compact": "0.3.0", "plugin": "0.4.0"}


@dataclass(frozen=True)
class Cells:
    """A cell's file is named by all that decides its scores, so any grid that holds it finds it."""

    out: Location
    bench: Bench

    def read(self, trial: Trial) -> Cell | None:
        """None if it has not been run, or its file is damaged."""
        with suppress(DamageError, ForeignFileError):
            return _FORMAT.read(self._file(trial))
        return None

    def fill(self, chain: Sequence[Trial]) -> None:
        """One task."""
        with closing(trained(self.bench, chain, self.out / SCRATCH)) as trainings:
            for trial in chain:
                try:
                    (encoder, train_rows), seconds = timed(partial(next, trainings))
                    cell = {
                        "train_seconds": seconds,
                        "train_rows": train_rows,
                        "ranked_by": encoder.ranked_by,
                        "settings": _described(trial),
                    }
                    _FORMAT.write(self._file(trial), cell | scores(self.bench, encoder, trial.bits))
                except PluginError as error:
                    self.fail(trial, str(error))

    def fail(self, trial: Trial, reason: str) -> None:
        """Such a cell is shown, and tried again by the next command."""
        cell = {"error": reason, "train_rows": 0, "ranked_by": "hamming", "settings": _described(trial)}
        _FORMAT.write(self._file(trial), cell)

    def _file(self, trial: Trial) -> Location:
        """Settings that leave the method as it was before they existed are no part of the name."""
        named = {
            name: value
            for name, value in _described(trial).items()
            if (name, value) not in ADDED_SETTINGS.items()
        }
        release = _SCORED_AS_IN.get(
            "plugin" if "plugin" in named else named.get("preset"), _SCORED_AS_IN[None]
        )
        return self.out / CELLS / f"{self.bench.key(named, release, *filter(None, [self.bench.top_k]))}.json"


def _described(trial: Trial) -> dict[str, Any]:
    """Where a plugged-in class lies decides nothing."""
    described = asdict(trial)
    described.get("plugin", {}).pop("folder", None)
    return described
