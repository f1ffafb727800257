"""Training again and again into one folder: a subfolder for each run, and a pointer to the latest."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import on_threads
from hch_pipeline.changes.carrying import Carried, carry, has_own_changes, warn_of_dropped
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.progress import log
from hch_storage.folder.build import Build
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import ADDED, HISTORY, RECORD, Record
from hch_storage.folder.requests import differences
from hch_storage.folder.series import RUN_NAME, latest, point_to
from hch_storage.objects.claim import claim, patient_claim
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location

_PATIENCE = 600  # seconds, for a change to the latest run to end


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


class Published(NamedTuple):
    before: RunReader | None  # the version that was the latest, if it was another
    carried: Carried


class Series:
    """One turn at a series. `folder` is the run for this input: finished, begun or new."""

    def __init__(
        self,
        out: Location,
        identity: dict[str, Any],
        overwrite: bool,
        keep_changes: bool,
        check_claim: Callable[[], None],
    ) -> None:
        self._out, self._keep_changes, self._check_claim = out, keep_changes, check_claim
        alike = (run for run in self._runs() if not differences(run.record.request, identity))
        found = next((run for run in alike if self._can_be_next(run) and _usable(run, overwrite)), None)
        self.folder = found.folder if found else self._new_folder()
        self.unchanged = bool(found and found.record.complete)

    def check(self, policy: Policy) -> None:
        """Raise unless the finished run is intact and scores enough."""
        with storage_faults(self._out):
            reader = RunReader.open(self.folder)
            if not self.unchanged:
                reader.verify(on_threads())
            if shortfalls := policy.shortfalls(reader.scores):
                self.prune(policy)
                raise InputError(
                    f"{self.folder}: {' and '.join(shortfalls)}, so `latest` has not moved. "
                    "Check the source, or lower the bound."
                )

    def publish(self) -> Published:
        """Point to the finished run. No change reaches the version before between carrying and pointing."""
        with storage_faults(self._out), ExitStack() as claims:
            before, old, carried, checks = self._latest(), None, Carried(), [self._check_claim]
            if before != self.folder:
                if before and RECORD in before.names():
                    checks.append(claims.enter_context(patient_claim(before, _PATIENCE)))
                    old = self._opened(before)
                carried = self._carry(old, claims.enter_context(patient_claim(self.folder, _PATIENCE)))
            for check_claim in checks:
                check_claim()
            point_to(self._out, self.folder.name)
        log.info(f"The latest run of {self._out} is {self.folder.name}")
        return Published(old, carried)

    def _latest(self) -> Location | None:
        """Where the pointer is broken, the newest run that has changes stands for it."""
        try:
            return latest(self._out)
        except DamageError:
            others = (run for run in self._runs() if run.record.complete and run.changed)
            return next((run.folder for run in others), None)

    def _can_be_next(self, run: RunReader) -> bool:
        if run.record.complete and run.changed and run.folder == self._latest():
            return self._keep_changes
        return not has_own_changes(run.record)

    def _opened(self, folder: Location) -> RunReader | None:
        """None if it is damaged, and shows no sign of a change."""
        try:
            return RunReader.open(folder)
        except DamageError as error:
            if self._keep_changes and {ADDED, HISTORY} & set(folder.names()):
                raise _uncarried(error) from None
            return None

    def _carry(self, old: RunReader | None, check_claim: Callable[[], None]) -> Carried:
        if has_own_changes((new := RunReader.open(self.folder)).record):
            raise InputError(f"{self.folder}: was changed before it became the latest. Run the flow again.")
        if old and old.changed and not self._keep_changes:
            with suppress(DamageError):
                warn_of_dropped(old, f"name {old.folder.name} in `latest`, and run with keep_changes=true")
        try:
            return carry(old if self._keep_changes else None, new, check_claim)[1]
        except DamageError as error:
            raise _uncarried(error) from None

    def _numbered(self) -> list[tuple[int, str]]:
        """Newest first."""
        matches = filter(None, map(RUN_NAME.fullmatch, self._out.names()))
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

    def prune(self, policy: Policy) -> None:
        """The latest stays, then the newest finished runs, then the newest unfinished."""
        if not (keep := policy.keep):
            return
        self._check_claim()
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
def open_series(
    out: Location, checked: CheckedRequest, overwrite: bool, keep_changes: bool = True
) -> Iterator[Series]:
    """Claim `out`. With `overwrite`, an unchanged input is trained again, and a broken pointer replaced."""
    out = out.absolute()
    with storage_faults(out):
        if out.exists() and (not out.is_folder() or RECORD in out.names()):
            raise InputError(f"{out}: is a file or a single run, not a folder of runs. Choose another `out`.")
        if not overwrite:
            latest(out)
        with claim(out) as check:
            yield Series(out, checked.identity, overwrite, keep_changes, check)


def _uncarried(error: DamageError) -> DamageError:
    return DamageError(
        f"{error} The latest run's changes cannot be carried over, so `latest` has not moved. "
        "To give them up, run with keep_changes=false."
    )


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
