"""How a training tells of its progress. Words go to the logger `hch`."""

import logging

log = logging.getLogger("hch")


class Progress:
    """Hears nothing; the command line and the flow override what they show."""

    def stage_started(self, stage: str) -> None:
        """A stage begins."""

    def advanced(self, done: int, total: int) -> None:
        """So many of the stage's tasks are done, of those that it has listed so far."""

    def stage_finished(self, stage: str, seconds: float) -> None:
        """The stage's record is stored."""


class TaskCount:
    """Counts a stage's tasks for its `Progress`."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self.restart()

    def restart(self) -> None:
        self._done = self._listed = 0

    def listed(self, count: int) -> None:
        self._listed += count

    def done(self) -> None:
        self._done += 1
        self._progress.advanced(self._done, self._listed)
