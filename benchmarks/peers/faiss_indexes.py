"""faiss's HNSW, RaBitQ and scalar quantiser."""

from typing import Any, ClassVar

from benchmarks.peers.method import Method, Search, Tuned
from benchmarks.sets import K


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
