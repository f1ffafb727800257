"""Training again and again into one folder, as a schedule does: only what scores enough is published."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any

from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import on_threads
from hch_core.settings import Settings
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_pipeline.progress import log
from hch_pipeline.publishing import Published, patient_turn, prune, prune_syncs, publish_training
from hch_storage.folder.build import Build, begun, can_resume, claimed_for_training, watched
from hch_storage.folder.finding import kept_versions, latest_version, warn_if_pointer_differs
from hch_storage.folder.loading import as_trained
from hch_storage.folder.manifest import Step
from hch_storage.folder.names import LATEST, RECORD
from hch_storage.folder.older import older_latest, shows_changes, stand_in_for_latest
from hch_storage.folder.pointer import point_to, pointed_name
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record, has_versions
from hch_storage.folder.requests import differences
from hch_storage.folder.trainings import read_trainings
from hch_storage.folder.verifying import verify
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location


@dataclass(frozen=True)
class Policy:
    """What a training must score to become the latest, and how many trainings and syncs stay."""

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
    """One turn at a series. `folder` is the training for this input: finished, begun or new."""

    def __init__(
        self,
        root: Location,
        checked: CheckedRequest,
        overwrite: bool,
        keep_changes: bool,
        check_claim: Callable[[], None],
    ) -> None:
        self._root, self._checked, self._keep_changes = root, checked, keep_changes
        self._check_claim = check_claim
        fresh = checked.fresh_record()
        found = next((each for each in self._candidates(fresh) if _usable(each, fresh, overwrite)), None)
        self.is_rejected = False  # whether a rollback has gone back from what this would publish
        if not overwrite and (stays := self._despite_rollback(found)):
            found, self.is_rejected = stays, True
        self._name = found.manifest.training if found else begun(root, fresh, check_claim).name
        self._latest = (
            found if found and found.manifest.version else None
        )  # if that is the one for this input
        self.folder = root / self._name
        self.unchanged = bool(found and found.record.complete)

    def building(self) -> AbstractContextManager[Build]:
        """From what its record says now, so that a retry resumes."""
        return watched(Build(self._root, self._name, self._record(), self._check_claim))

    def reader(self) -> RunReader:
        """Of the finished training."""
        return self._latest or as_trained(self._root, self._name, self._record(), is_series=True)

    def check(self, policy: Policy) -> None:
        """Raise unless the finished training is intact and scores enough."""
        with storage_faults(self._root):
            reader = self.reader()
            if not self.unchanged:
                verify(reader, on_threads())
            if shortfalls := policy.shortfalls(reader.scores):
                self.prune(policy)
                raise InputError(
                    f"{self.folder}: {' and '.join(shortfalls)}, so `latest` has not moved. "
                    "Check the source, or lower the bound."
                )

    def publish(self) -> Published:
        with patient_turn(self._root) as change:
            self._check_claim()
            if not self._latest:
                published = publish_training(change, self._name, self._checked, self._keep_changes, True)
                self._latest = published.now  # so that a retry publishes nothing more
            elif (latest := change.latest() or self._latest).manifest.is_series:
                published = Published(None, latest)
            else:  # `hch train` made it, and so it lacks `latest`
                change.unsettle()
                published = Published(
                    None, change.publish(change.base().with_facts(is_series=True), Step("train"))
                )
        manifest = published.now.manifest
        log.info(f"The latest version of {self._root} is {manifest.version}, in {manifest.training}")
        return published

    def prune(self, policy: Policy) -> None:
        if policy.keep:
            with patient_turn(self._root) as change:
                self._check_claim()
                prune(change, policy.keep)
                prune_syncs(change, policy.keep)

    def _despite_rollback(self, found: RunReader | None) -> RunReader | None:
        """The latest version, if it is to stay."""
        with suppress(DamageError):
            if (latest := latest_version(self._root)) and (rejected := latest.manifest.rejected):
                is_training_rejected = found and found.manifest.training in rejected
                return latest if self._checked.contents in rejected or is_training_rejected else None
        return None

    def _record(self) -> Record:
        if not (record := Record.read(self.folder / RECORD)):
            raise InputError(f"{self.folder}: was removed while it was trained. Run the flow again.")
        return record

    def _candidates(self, fresh: Record) -> Iterator[RunReader]:
        """The trainings of this request that could be the next version, newest first."""
        latest = None
        with suppress(DamageError):
            if latest := latest_version(self._root):
                warn_if_pointer_differs(latest)
        last_steps = {each.training: each.step.operation for each in kept_versions(self._root)}
        for name, record in read_trainings(self._root):
            if differences(record.request, fresh.request):
                continue
            if latest and name == latest.manifest.training:
                is_level = self._checked.contents == latest.source_contents or not latest.manifest.is_synced
                if is_level and (self._keep_changes or not (latest.changed or latest.manifest.has_changes)):
                    yield latest
            elif last_steps.get(name, "train") == "train" and record.is_of_this_format:
                yield as_trained(self._root, name, record, is_series=True)


@contextmanager
def open_series(
    out: Location, checked: CheckedRequest, overwrite: bool, keep_changes: bool = True
) -> Iterator[Series]:
    """Claim `out`. With `overwrite`, an unchanged input is trained again, and a broken pointer replaced."""
    out = out.absolute()
    with storage_faults(out), claimed_for_training(out) as check_claim:
        if not has_versions(out):
            _mend_older_pointer(out, overwrite, keep_changes)
        yield Series(out, checked, overwrite, keep_changes, check_claim)


def why_settings_differ(latest: RunReader, request: Request) -> str | None:
    """Between its training and the request, whatever the source holds."""
    before, given = latest.record.request, request.method or {}
    settings = Settings.of(**{"metric": latest.record.settings["metric"]} | given)
    options = request.identifying_options | {"embedding": before["options"].get("embedding")}
    now = before | {"options": options, "settings": asdict(settings), "given": sorted(given)}
    return "; ".join(differences(before, now)) or None


def _mend_older_pointer(root: Location, overwrite: bool, keep_changes: bool) -> None:
    """A series of format 3 or older goes by `latest`. If that leads nowhere, another run stands in."""
    try:
        older_latest(root)
    except DamageError:
        if not overwrite:
            name = pointed_name(root)  # which raises if the pointer itself is broken
            if name is None or (keep_changes and shows_changes(root / name)):
                raise
        if stand_in := stand_in_for_latest(root):
            point_to(root, stand_in)
        else:
            (root / LATEST).remove_file()


def _usable(training: RunReader, fresh: Record, overwrite: bool) -> bool:
    """Nobody watches a schedule, so a damaged one is passed over rather than fail it week after week."""
    record = training.record
    if not record.complete:
        return not record.damaged and can_resume(training.root, record, fresh)
    if overwrite:
        return False
    try:
        verify(training, on_threads())
    except DamageError as error:
        log.warning(f"Passing over the damaged run {training.manifest.training}: {error}")
        return False
    return True
