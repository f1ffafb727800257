"""Drift against what retraining gains: a model of the headlines' first year, given those of later years."""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import heading, line
from benchmarks.sets import SearchSet
from hch_core import HCH, CompactIndex
from hch_core.arrays import Matrix
from hch_pipeline import add, train
from hch_pipeline.changes.drift import drift_of
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location

_ROWS, _QUERIES, _BITS = 50_000, 2000, 128


def main(source: Path, years: list[int]) -> None:
    with np.load(source) as file:
        rows, year_of = file["train"], file["day"].astype("datetime64[Y]").astype(int) + 1970
    rng = np.random.default_rng(0)

    def drawn(year: int) -> list[Matrix]:
        """Rows to train on, others to store, and queries."""
        chosen = rng.permutation(np.flatnonzero(year_of == year))[: 2 * _ROWS + _QUERIES]
        return np.split(np.float32(rows[chosen]), [_ROWS, 2 * _ROWS])

    heading("rows of", "drift", "recall, first model", "recall, a model of that year")
    with tempfile.TemporaryDirectory() as folder:
        settings = {"preset": "compact", "metric": "cosine"}
        first = train(drawn(years[0])[0], Path(folder, "first"), bits=_BITS, **settings)
        for year in years:
            training, stored, queries = drawn(year)
            add(changed := shutil.copytree(first.path, Path(folder, str(year))), stored)
            data, recalls = SearchSet(stored, queries, "cosine"), []
            for model in (first.model, HCH(_BITS, **settings).fit(training).model_):
                found = CompactIndex(model, model.encode(stored)).search(queries, probe=model.cell_count)[1]
                recalls.append(f"{data.recall(found, data.true_neighbors()):.3f}")
            line(year, f"{drift_of(open_reader(Location.of(changed))).ratio:.2f}", *recalls)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="an .npz file with `train`, and each row's `day`")
    parser.add_argument("--years", type=int, nargs="+", default=[2007, 2008, 2011, 2016])
    main(**vars(parser.parse_args()))
