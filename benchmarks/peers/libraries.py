"""ScaNN, rabitqlib, turbovec and LoRANN."""

import numpy as np

from benchmarks.peers.method import ROWS_PER_LIST, Method, Search, Tuned
from benchmarks.sets import K
from hch_core.arrays import Matrix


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
            ROWS_PER_LIST * lists,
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
