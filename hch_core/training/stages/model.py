"""The model that training leaves in the workspace."""

from dataclasses import replace

from hch_core.arrays import Matrix
from hch_core.model.base import Model
from hch_core.model.hamming import HammingModel
from hch_core.model.kinds import model_of
from hch_core.search.decoder import decoder_sums, solve_decoder
from hch_core.training.job import Context, Job
from hch_core.training.stages.sample import sample_batches
from hch_core.training.store import Piece
from hch_core.training.summaries import ReduceSummary


def complete_model(job: Job, model: HammingModel) -> None:
    """Save the model, with a decoder fitted on the sample."""
    job.space.save("encoder", **model.arrays())
    sums = job.total(_decoder_sums, sample_batches(job, job.summaries[ReduceSummary].sample))
    job.space.save("model", **replace(model, decoder=solve_decoder(*sums)).arrays())


def trained_model(context: Context) -> Model:
    return model_of(context.space.load("model"))


def _decoder_sums(context: Context, pieces: list[Piece]) -> tuple[Matrix, Matrix]:
    model = HammingModel.of(context.space.load("encoder"))
    normalized = model.normalizer.drop_outliers(context.gather(pieces))
    return decoder_sums(model.codes_of(normalized), normalized, model.bits)
