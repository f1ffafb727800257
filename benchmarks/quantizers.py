"""Recall of the true 10 in the first 10, from codes alone, beside faiss's quantisers in the same bytes.

Each method trains on one half of a set and stores the other, so that no model remembers its rows.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import faiss
import numpy as np

from benchmarks.measuring import heading, line
from benchmarks.sets import HELP, SearchSet
from hch_core import HCH, CompactIndex
from hch_core.arrays import Matrix
from hch_core.metrics import neighbor_recall
from hch_storage import save_model

_QUERIES, _ROWS = 2000, 200_000
_SIZES = (8, 16, 32)
_RABITQ_FACTORS = 8  # bytes that it stores beside each code

Score = tuple[float, int]  # recall, and the model's bytes


@dataclass(frozen=True)
class Halves:
    training: Matrix
    stored: Matrix
    queries: Matrix
    truth: Matrix

    @classmethod
    def of(cls, source: Path) -> "Halves":
        data = SearchSet.load(source, queries=_QUERIES).euclidean()
        rows, queries = np.float32(data.rows[:_ROWS]), data.queries
        training, stored = np.array_split(rows, 2)
        return cls(training, stored, queries, faiss.knn(queries, stored, 10)[1])


def compact(data: Halves, size: int) -> Score:
    model = HCH(8 * size, "compact").fit(data.training)
    found = CompactIndex(model, model.transform(data.stored)).search(data.queries, 10)[1]
    with tempfile.TemporaryDirectory() as folder:
        save_model(model, path := Path(folder, "model.npz"))
        return neighbor_recall(data.truth, found), path.stat().st_size


def peer(data: Halves, recipe: str, size: int) -> Score:
    """An exhaustive search. Ranking the decoded rows gives what faiss's tables give, in less time."""
    index = faiss.index_factory(data.stored.shape[1], recipe)
    index.train(data.training)
    assert index.sa_code_size() == size, recipe
    transform = faiss.downcast_VectorTransform(index.chain.at(0))
    model = len(faiss.serialize_index(index)) - 4 * transform.PCAMat.size()  # the unused components
    if "RaBitQ" in recipe:
        index.add(data.stored)
        found = index.search(data.queries, 10)[1]
    else:
        found = faiss.knn(data.queries, index.sa_decode(index.sa_encode(data.stored)), 10)[1]
    return neighbor_recall(data.truth, found), model


def recipes(columns: int, size: int) -> Iterator[tuple[str, list[str]]]:
    """Each peer's settings, of which the best counts."""
    widths = sorted({min(columns, share * size, 256) for share in (8, 16)})
    yield "OPQ", [f"PCA{width},OPQ{size},PQ{size}np" for width in widths]
    yield "RQ", [f"PCA{min(columns, 160)},RQ8x8"] if size == 8 else []
    bits = 8 * (size - _RABITQ_FACTORS)
    yield "RaBitQ", [f"PCAR{bits},RaBitQ"] if 0 < bits <= columns else []


def main(sources: list[Path], work: Path) -> None:
    faiss.cvar.distance_compute_blas_threshold = 4096  # else small sets train ten times slower
    work.mkdir(parents=True, exist_ok=True)
    heading("set", "bytes", "`compact`", "OPQ", "RQ", "RaBitQ")
    for source in sources:
        data = Halves.of(source)
        for size in _SIZES:
            scores = [compact(data, size)]
            for _, settings in recipes(data.stored.shape[1], size):
                kept = {recipe: work / f"{source.stem}-{recipe}.json" for recipe in settings}
                for recipe, file in kept.items():
                    if not file.exists():
                        file.write_text(json.dumps(peer(data, recipe, size)))
                scores.append(max((json.loads(file.read_text()) for file in kept.values()), default=None))
            line(source.stem, size, *(f"{s[0]:.3f} ({s[1] / 1e6:.2g} MB)" if s else "" for s in scores))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, nargs="+", help=f"each {HELP}")
    parser.add_argument(
        "--work", type=Path, required=True, help="keeps the scores of faiss, which is slow to train"
    )
    main(**vars(parser.parse_args()))
