"""A cell: one training and its scores, stored in a file of its own by the task that ran it."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any, TypeAlias

from hch_pipeline.experiments.bench import Bench
from hch_pipeline.experiments.coders import trained
from hch_pipeline.experiments.documents import read_document, write_document
from hch_pipeline.experiments.folder import CELLS, SCRATCH
from hch_pipeline.experiments.methods import Trial
from hch_pipeline.experiments.scores import scores
from hch_storage.objects.location import Location

Cell: TypeAlias = dict[str, Any]
_FORMAT = "hch-cell"
_RELEASE = version("hch")


@dataclass(frozen=True)
class Cells:
    """A cell's file is named by all that decides its scores, so any grid that holds it finds it."""

    out: Location
    bench: Bench

    def read(self, trial: Trial) -> Cell | None:
        """None if it has not been run, or its file is damaged."""
        return read_document(self._file(trial), _FORMAT)

    def fill(self, chain: Sequence[Trial]) -> None:
        """One task."""
        with closing(trained(self.bench, chain, self.out / SCRATCH)) as coders:
            for trial in chain:
                started = time.perf_counter()
                coder = next(coders)
                cell = {
                    "train_seconds": time.perf_counter() - started,
                    "train_rows": coder.train_rows,
                    "ranked_by": "affinity" if coder.affinity else "hamming",
                    "settings": asdict(trial),
                }
                write_document(self._file(trial), _FORMAT, cell | scores(self.bench, coder))

    def _file(self, trial: Trial) -> Location:
        return self.out / CELLS / f"{self.bench.key(asdict(trial), _RELEASE)}.json"
