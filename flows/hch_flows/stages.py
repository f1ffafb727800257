"""A training's stages, one Prefect task each."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from hch_flows.reporting import StageProgress
from hch_flows.steps import step
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.progress import Progress
from hch_pipeline.series import Series
from hch_pipeline.training import Training, open_training
from hch_storage.folder.reader import RunReader


class Stages(ExitStack):
    """A training that a fault closes. The retry opens it again, with a new cluster, and resumes."""

    def __init__(self, checked: CheckedRequest, shown: Progress, series: Series | None = None) -> None:
        super().__init__()
        self._open = partial(
            open_training, checked, StageProgress(shown), series.building if series else None, dask=True
        )
        self._training: Training | None = None

    def pending(self) -> list[str]:
        with self._opened() as training:
            return training.pending

    def run(self, names: list[str], retry_delays: Sequence[float]) -> None:
        for name in names:
            step(name, partial(self._run, name), retry_delays)

    def finish(self) -> None:
        with self._opened() as training:
            training.finish()

    def publish(self) -> RunReader:
        with self._opened() as training:
            return training.publish()

    def _run(self, name: str) -> None:
        with self._opened() as training:
            if name in training.pending:
                training.run(name)

    @contextmanager
    def _opened(self) -> Iterator[Training]:
        if self._training is None:
            self._training = self.enter_context(self._open())
            self.callback(setattr, self, "_training", None)
        with ExitStack() as on_fault:
            on_fault.push(self)
            yield self._training
            on_fault.pop_all()
