"""Training again and again into one folder: a subfolder for each run, and a pointer to the latest."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import on_threads
from hch_pipeline.progress import log
from hch_pipeline.training import CheckedRequest
from hch_storage.folder.build import Build
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import RECORD, Record
from hch_storage.folder.requests import differences
from hch_storage.folder.series import latest, point_to
from hch_storage.objects.claim import claim
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location

_RUN_NAME = re.compile(r"(\d{4,})-\d{8}T\d{6}Z")


@dataclass(frozen=True)
class Policy:
    """What a run must score to become the latest, and how many runs stay."""

    min_map: float | None = None
    min_recall: float | None = None
    keep: int | None = None

    def check_measurable(self, checked: CheckedRequest) -> None:
        source = checked.inputs.source
        if self.min_map is not None and checked.settings and checked.settings.compact:
            raise InputError("min_map means nothing to the preset compact, which has no mAP. Use min_recall.")
        for table in filter(None, (source.rows, source.queries)):
            if self.min_map is not None and not table.labels:
                raise InputError(
                    f"{table.name}: has no labels, and min_map needs them. Give labels, or use min_recall."
                )

    def shortfalls(self, scores: dict[str, Any]) -> list[str]:
        return [
            f"{title} is {scores[name]:.4f}, below min_{name} {least:g}"
            for title, name, least in (("mAP", "map", self.min_map), ("recall", "recall", self.min_recall))
            if least is not None and not scores[name] >= least
        ]


class Series:
    """One turn at a series. `folder` is the run for this input: finished, begun or new."""

    def __init__(
        self, out: Location, identity: dict[str, Any], overwrite: bool, check_claim: Callable[[], None]
    ) -> None:
        self._out, self._check_claim = out, check_claim
        alike = (run for run in self._runs() if not differences(run.record.request, identity))
        found = next((run for run in alike if _usable(run, overwrite)), None)
        self.folder = found.folder if found else self._new_folder()
        self.unchanged = bool(found and found.record.complete)

    def publish(self, policy: Policy) -> None:
        """Point to the finished run if it is intact and scores enough, and raise if not."""
        with storage_faults(self._out):
            reader = RunReader.open(self.folder)
            if not self.unchanged:
                reader.verify(on_threads())
            shortfalls = policy.shortfalls(reader.scores)
            self._check_claim()
            if not shortfalls:
                point_to(self._out, self.folder.name)
                log.info(f"The latest run of {self._out} is {self.folder.name}")
            if policy.keep:
                self._prune(policy.keep)
        if shortfalls:
            raise InputError(
                f"{self.folder}: {' and '.join(shortfalls)}, so `latest` has not moved. "
                "Check the source, or lower the bound."
            )

    def _numbered(self) -> list[tuple[int, str]]:
        """Newest first."""
        matches = filter(None, map(_RUN_NAME.fullmatch, self._out.names()))
        return sorted(((int(match[1]), match[0]) for match in matches), reverse=True)

    def _runs(self) -> Iterator[RunReader]:
        """Those that bear a name of ours and a record that this release can read, newest first."""
        for _, name in self._numbered():
            with suppress(InputError):
                if record := Record.read(self._out / name):
                    yield RunReader(self._out / name, record)

    def _new_folder(self) -> Location:
        number = max((number for number, _ in self._numbered()), default=0) + 1
        return self._out / f"{number:04}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"

    def _prune(self, keep: int) -> None:
        """The latest stays, then the newest finished runs, then the newest unfinished."""
        pointed = latest(self._out)
        runs = sorted(self._runs(), key=lambda run: (run.folder != pointed, not run.record.complete))
        for run in runs[keep:]:
            try:
                _remove(run)
            except InputError:
                log.info(f"Keeping {run.folder.name}: another process is writing there")
            else:
                log.info(f"Removed {run.folder.name}, to keep {keep}")


@contextmanager
def open_series(out: Location, checked: CheckedRequest, overwrite: bool) -> Iterator[Series]:
    """Claim `out`. With `overwrite`, an unchanged input is trained again, and a broken pointer replaced."""
    out = out.absolute()
    with storage_faults(out):
        if out.exists() and (not out.is_folder() or RECORD in out.names()):
            raise InputError(f"{out}: is a file or a single run, not a folder of runs. Choose another `out`.")
        if not overwrite:
            latest(out)
        with claim(out) as check:
            yield Series(out, checked.identity, overwrite, check)


def _usable(run: RunReader, overwrite: bool) -> bool:
    """Nobody watches a schedule, so a damaged run is passed over rather than fail it week after week."""
    if not run.record.complete:
        return not run.record.damaged
    if overwrite:
        return False
    try:
        run.verify(on_threads())
    except DamageError as error:
        log.warning(f"Passing over the damaged run {run.folder.name}: {error}")
        return False
    return True


def _remove(run: RunReader) -> None:
    """Only the run's own files. Stopped halfway, this leaves a run that is neither read nor resumed."""
    with claim(run.folder) as check:
        build = Build(run.folder, run.folder, replace(run.record, complete=False, damaged=True), check)
        build.commit()
        build.discard()
    run.folder.remove_if_empty()
