"""Training from Python."""

from typing import Any

from hch_pipeline.inputs.arguments import data_arguments
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress
from hch_pipeline.training import run_stages
from hch_storage.objects.location import Location, Place
from hch_storage.run import Run


def train(source: Any, out: Place, *, overwrite: bool = False, **options: Any) -> Run:
    """Do what `hch train` does: learn codes for a source's rows, store them, and score them.

    Called again with the same source and options, it resumes, or returns the finished run.

    Args:
        source: A path, folder, glob or URL; an array of shape (n, d); or a DataFrame, whose columns are
            chosen as a Parquet file's are.
        out: The run's folder or URL.
        overwrite: Train though `out` holds a run, whose next version this becomes once it is whole.
        **options: The command's, with underscores, such as `preset="compact"` or `metadata=["day"]`.
            `keep_changes=True` carries over what was added to and removed from that run, and
            `keep` counts the trainings that stay, by default 2. `ids` and `labels`
            are each (n,) values in the rows' order, a file, or the name of a DataFrame's column.

    Returns:
        The run, ready to search.

    Example:
        >>> import numpy as np
        >>> vectors = np.random.default_rng(0).normal(size=(500, 16))
        >>> run = train(vectors, "run", ids=[f"item-{i}" for i in range(500)], preset="compact")
        >>> run.search(vectors[7], k=1).ids.tolist()
        [['item-7']]
    """
    source, options = data_arguments(source, options)
    request = Request.of(source, Location.of(out).url, overwrite, **options)
    return Run(run_stages(CheckedRequest(request), Progress()))


def train_on_threads(source: Any, out: Place, **options: Any) -> Run:
    """As `train`, but in this process, however large the source."""
    source, options = data_arguments(source, options)
    checked = CheckedRequest(Request.of(source, Location.of(out).url, **options))
    return Run(run_stages(checked, Progress(), dask=False))
