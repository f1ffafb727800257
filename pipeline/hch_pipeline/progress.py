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
