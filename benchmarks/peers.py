"""The strongest libraries, and HCH, behind one interface. Each builds on one thread."""

import json
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from benchmarks.measuring import hch
from benchmarks.sets import K
from hch_core.arrays import Matrix, spans
from hch_storage.objects.location import Location

_ROWS_PER_LIST = 40  # that k-means is given
_ADDED_AT_ONCE = 500_000

Search = Callable[[Matrix], Matrix]  # queries, to the rows of their nearest K
Tuned = Callable[[int, int], Search]  # from the breadth of the scan, and the depth of the rescoring


@dataclass(frozen=True)
class Method(ABC):
    source: Path  # an .npy file; under cosine, of unit rows
    metric: str
    folder: Path
    numbers: tuple[int, ...]  # those after the colon of its name

    title: ClassVar[str]
    depths: ClassVar[tuple[int, ...]] = (0,)
    least_breadth: ClassVar[int] = 1

    @abstractmethod
    def build(self) -> None:
        """Leave an index in `folder`."""

    @abstractmethod
    def load(self) -> Tuned:
        """Open that index."""

    @property
    def rows(self) -> Matrix:
        return np.load(self.source, mmap_mode="r")

    @property
    def by_product(self) -> bool:
        return self.metric != "euclidean"

    @property
    def file(self) -> str:
        return str(self.folder / "index")

    def bytes_per_row(self) -> float:
        """Of the stored index, without what does not grow with the rows, where that can be told."""
        return Path(self.file).stat().st_size / len(self.rows)

    def train_and_fill(self, train: Callable[[Matrix], Any], add: Callable[[Matrix], Any]) -> None:
        """The first number counts the lists."""
        rows = self.rows
        count = min(_ROWS_PER_LIST * self.numbers[0], len(rows))
        train(np.float32(rows[np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))]))
        for span in spans(len(rows), _ADDED_AT_ONCE):
            add(np.float32(rows[span]))


class Hch(Method):
    """hch:BITS, hch:BITS,CELLS or hch:BITS,CELLS,LISTS"""

    title = "HCH"
    depths = (12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024)
    rescore: ClassVar[str] = "exact"

    @property
    def flags(self) -> list[str]:
        named = zip(("bits", "cells", "lists"), self.numbers, strict=False)
        return [f"--{name}={number}" for name, number in named]

    def bytes_per_row(self) -> float:
        """The whole folder, but for the model."""
        models = (file.stat() for file in Path(self.file).glob("*/*model.*"))
        return (Location(self.file).total_bytes() - sum(each.st_size for each in models)) / len(self.rows)

    def build(self) -> None:
        command = hch(
            "train",
            self.source,
            "--out",
            self.file,
            "--preset=compact",
            f"--metric={self.metric}",
            *self.flags,
        )
        subprocess.run([*command, "--overwrite"], check=True, stdout=subprocess.DEVNULL)

    def load(self) -> Tuned:
        from hch_storage import open_run

        search = open_run(self.file).search
        return lambda nprobe, shortlist: (
            lambda queries: (
                search(queries, K, nprobe=nprobe, rescore=self.rescore, shortlist=shortlist, n_jobs=1).ids
            )
        )


class HchFine(Hch):
    """fine:BITS,FINE_BITS, without vectors"""

    rescore = "fine"

    @property
    def flags(self) -> list[str]:
        bits, fine_bits = self.numbers
        return [f"--bits={bits}", f"--fine-bits={fine_bits}", "--cells=1", "--no-vectors", "--no-spill"]


class HchTarget(Hch):
    """target:RECALL"""

    depths = (32, 64, 128, 256, 512, 1024, 2048)
    rescore = "fine"

    @property
    def flags(self) -> list[str]:
        return [f"--target-recall={self.numbers[0]}"]


class Scann(Method):
    """scann:LISTS, with SOAR where it ranks by product"""

    title = "ScaNN"
    depths = (16, 24, 32, 48, 80, 160, 320)

    def build(self) -> None:
        import scann

        rows = np.lib.format.open_memmap(self.folder / "rows.npy", "w+", np.float32, self.rows.shape)
        rows[:] = self.rows  # mapped, so that ten million rows leave memory for the index
        lists = self.numbers[0]
        measure = "dot_product" if self.by_product else "squared_l2"
        plan = scann.scann_ops_pybind.builder(rows, K, measure).set_n_training_threads(1)
        plan.tree(
            lists,
            K,
            _ROWS_PER_LIST * lists,
            training_iterations=6,
            spherical=self.metric == "cosine",
            quantize_centroids=True,
            soar_lambda=1.5 if self.by_product else None,
        )
        plan.score_ah(2, anisotropic_quantization_threshold=0.2 if self.metric == "cosine" else float("nan"))
        plan.reorder(100, scann.ReorderType.BFLOAT16)
        index = plan.build()
        (self.folder / "rows.npy").unlink()
        index.serialize(str(self.folder))

    def load(self) -> Tuned:
        import scann

        index = scann.scann_ops_pybind.load_searcher(str(self.folder))

        def tuned(lists: int, shortlist: int) -> Search:
            def search(queries: Matrix) -> Matrix:
                if len(queries) == 1:
                    return index.search(queries[0], K, shortlist, lists)[0]
                return index.search_batched(queries, K, shortlist, lists)[0]

            return search

        return tuned


class Rabitq(Method):
    """rabitqlib:LISTS or rabitqlib:LISTS,BITS; by default 7 bits a column. A last 1 quantises with care"""

    title = "rabitqlib"
    depths = (0, 1)  # whether its tables have high accuracy

    def build(self) -> None:
        from rabitqlib import IvfIndex

        lists, bits = (*self.numbers, 7)[:2]
        is_fast = self.numbers[2:] != (1,)
        index = IvfIndex(
            self.rows.shape[1], lists, nbits=bits, metric="ip" if self.by_product else "l2", seed=0
        )
        self.train_and_fill(
            lambda rows: index.train(rows, num_threads=1),
            lambda rows: index.add(rows, num_threads=1, fast_quantization=is_fast),
        )
        index.save(self.file)

    def load(self) -> Tuned:
        from rabitqlib import IvfIndex

        index = IvfIndex.load(self.file)
        return lambda lists, accurate: (
            lambda queries: index.search(queries, K, lists, high_accuracy=bool(accurate))[0]
        )


class Symphony(Method):
    """symqg:BITS: SymphonyQG, with 8 or 32 bits a column"""

    title = "SymphonyQG"
    least_breadth = K

    def build(self) -> None:
        from rabitqlib import SymqgIndex

        metric = "ip" if self.by_product else "l2"
        index = SymqgIndex(self.rows.shape[1], nbits=self.numbers[0], metric=metric, seed=0)
        index.add(np.float32(self.rows), num_threads=1)
        index.save(self.file)

    def load(self) -> Tuned:
        from rabitqlib import SymqgIndex

        index = SymqgIndex.load(self.file)
        return lambda candidates, _: lambda queries: index.search(queries, K, candidates)[0]


class Turbovec(Method):
    """turbovec:BITS, which scans all rows, by product"""

    title = "turbovec"

    def build(self) -> None:
        from turbovec import TurboQuantIndex

        index, rows = TurboQuantIndex(dim=self.rows.shape[1], bit_width=self.numbers[0]), self.rows
        index.calibrate(np.float32(rows[np.random.default_rng(0).choice(len(rows), 4096)]))
        index.add(np.float32(rows))
        index.write(self.file)

    def load(self) -> Tuned:
        from turbovec import TurboQuantIndex

        index = TurboQuantIndex.load(self.file)
        return lambda *_: lambda queries: index.search(queries, K)[1]


class Lorann(Method):
    """lorann:LISTS,COLUMNS"""

    title = "LoRANN"
    depths = (25, 50, 100, 200, 400, 1000, 2500)

    def build(self) -> None:
        from lorann import IP, L2, LorannIndex

        rows = np.float32(self.rows)
        index = LorannIndex(rows, *self.numbers, distance=IP if self.by_product else L2)
        index.build(n_threads=1)
        index.save(self.file)

    def load(self) -> Tuned:
        from lorann import LorannIndex

        index = LorannIndex.load(self.file)
        return lambda lists, shortlist: (
            lambda queries: index.search(queries, K, lists, shortlist, n_threads=1)
        )


class _Faiss(Method):
    def empty(self, recipe: str) -> Any:
        import faiss

        metric = faiss.METRIC_INNER_PRODUCT if self.by_product else faiss.METRIC_L2
        return faiss.index_factory(self.rows.shape[1], recipe, metric)

    def filled(self, index: Any) -> None:
        import faiss

        faiss.omp_set_num_threads(1)
        self.train_and_fill(index.train, index.add)
        faiss.write_index(index, self.file)

    def read(self) -> Any:
        import faiss

        faiss.omp_set_num_threads(1)
        return faiss.read_index(self.file)


class FaissHnsw(_Faiss):
    """hnsw:LINKS, over float16"""

    title = "faiss HNSW"
    least_breadth = K

    def build(self) -> None:
        index = self.empty(f"HNSW{self.numbers[0]},SQfp16")
        index.hnsw.efConstruction = 500
        self.filled(index)

    def load(self) -> Tuned:
        index = self.read()

        def tuned(candidates: int, _: int) -> Search:
            index.hnsw.efSearch = candidates
            return lambda queries: index.search(queries, K)[1]

        return tuned


class FaissRabitq(_Faiss):
    """faiss:LISTS: RaBitQ with fast scan, refined by float16"""

    title = "faiss RaBitQ"
    depths = (20, 40, 100, 400)

    def build(self) -> None:
        import faiss

        index = self.empty(f"RR{self.rows.shape[1]},IVF{self.numbers[0]},RaBitQfs,Refine(SQfp16)")
        faiss.extract_index_ivf(index.base_index).cp.niter = 6
        self.filled(index)

    def load(self) -> Tuned:
        import faiss

        index = self.read()

        def tuned(lists: int, shortlist: int) -> Search:
            faiss.extract_index_ivf(index.base_index).nprobe = lists
            index.k_factor = shortlist / K
            return lambda queries: index.search(queries, K)[1]

        return tuned


class FaissScalar(_Faiss):
    """sq:LISTS,BITS, of 4, 6 or 8 bits and without vectors"""

    title = "faiss SQ"
    recipe: ClassVar[str] = "IVF{lists},SQ{bits}"

    def build(self) -> None:
        lists, bits = self.numbers
        self.filled(self.empty(self.recipe.format(columns=self.rows.shape[1], lists=lists, bits=bits)))

    def load(self) -> Tuned:
        import faiss

        index = self.read()

        def tuned(lists: int, _: int) -> Search:
            faiss.extract_index_ivf(index).nprobe = lists
            return lambda queries: index.search(queries, K)[1]

        return tuned


class FaissRabitqAlone(FaissScalar):
    """rabitq:LISTS,BITS: faiss's, without vectors"""

    title = "faiss RaBitQ"
    recipe = "RR{columns},IVF{lists},RaBitQfs{bits}"


METHODS: dict[str, type[Method]] = {
    "hch": Hch,
    "fine": HchFine,
    "target": HchTarget,
    "scann": Scann,
    "rabitqlib": Rabitq,
    "symqg": Symphony,
    "lorann": Lorann,
    "hnsw": FaissHnsw,
    "faiss": FaissRabitq,
    "turbovec": Turbovec,
    "sq": FaissScalar,
    "rabitq": FaissRabitqAlone,
}


def method_named(name: str, source: Path, metric: str, work: Path) -> Method:
    kind, _, numbers = name.partition(":")
    return METHODS[kind](source, metric, work / name.replace(":", "-"), tuple(json.loads(f"[{numbers}]")))
