"""A run as a LangChain vector store. It needs the extra `langchain`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from hch._documents import IDS, condition, document_columns, with_vectors
from hch_core.errors import InputError, UnknownIdError
from hch_pipeline import add, remove, train
from hch_storage import open_run
from hch_storage.folder.finding import latest_version, open_reader
from hch_storage.objects.location import Location, Place

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError as error:
    raise ImportError(
        "hch.langchain needs langchain-core. Install HCH with its extra `langchain`."
    ) from error

__all__ = ["HCHVectorStore"]


class HCHVectorStore(VectorStore):
    """Documents in a run. Their texts and their metadata are columns of the run's metadata.

    Each search sees the run's latest version. The async calls run on threads, and do not block the loop.

    Args:
        run: The folder or URL of a trained run. `from_texts` and `from_documents` train one.
        embedding: The model that made the run's vectors.
        text_column: The column of metadata that holds the texts.
        recall: The share of the true neighbours that a search is to find.

    Example:
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> texts = [f"text {number}" for number in range(100)]
        >>> store = HCHVectorStore.from_texts(texts, DeterministicFakeEmbedding(size=16), run="run")
        >>> store.similarity_search("text 7", k=1)[0].page_content
        'text 7'
    """

    def __init__(
        self, run: Place, embedding: Embeddings, *, text_column: str = "text", recall: float = 0.95
    ) -> None:
        self._place, self._run, self._embedding = run, open_run(run), embedding
        self._text_column, self._recall = text_column, recall

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @classmethod
    def from_texts(  # type: ignore[override]
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict] | None = None,
        *,
        run: Place,
        ids: list[str] | None = None,
        text_column: str = "text",
        recall: float = 0.95,
        **options: Any,
    ) -> Self:
        """Train a run on at least 10 texts. The `options` are those of `hch.train`."""
        if not options.get("overwrite") and latest_version(Location.of(run)):
            raise InputError(
                f"{Location.of(run)}: holds a run. Open it with HCHVectorStore, or pass overwrite=True."
            )
        documents = document_columns(texts, metadatas, ids, text_column, {})
        table, columns = with_vectors(documents, np.array(embedding.embed_documents(texts), np.float32))
        options = {"preset": "compact", "metric": "cosine"} | options
        train(table, run, **options, **columns)
        return cls(run, embedding, text_column=text_column, recall=recall)

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict] | None = None,
        *,
        ids: list[str] | None = None,
        **_: Any,
    ) -> list[str]:
        """A text with the id of a stored one replaces it."""
        if not (texts := list(texts)):
            return []
        stored = open_reader(Location.of(self._place)).metadata_types
        documents = document_columns(texts, metadatas, ids, self._text_column, stored)
        table, columns = with_vectors(documents, np.array(self._embedding.embed_documents(texts), np.float32))
        add(self._place, table, replace=True, **columns)
        return table[IDS].to_pylist()

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """By `ids`, or by a `filter` as a search takes it."""
        if (ids is None) == (not kwargs.get("filter")):
            raise InputError("Give either ids or a filter, to say which documents to delete.")
        listed = [ids] if isinstance(ids, str) else ids  # `remove` would take it for a file's name
        remove(self._place, listed, **condition(kwargs.get("filter"), kwargs.get("params")))
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        self._run.refresh()
        documents = []
        for each in dict.fromkeys(ids):
            with suppress(UnknownIdError):  # as LangChain's interface asks
                rows = self._run.get([each])
                documents += self._documents(rows.ids, rows.metadata)
        return documents

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        """A `filter` is a dict of the values that metadata must have, or a condition with its `params`."""
        return [document for document, _ in self.similarity_search_with_score(query, k, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """Each with its distance by the run's metric, nearest first."""
        return self._search(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return [document for document, _ in self._search(embedding, k, **kwargs)]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """Of the `fetch_k` nearest, `k` that also differ from each other."""
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(vector, k, fetch_k, lambda_mult, **kwargs)

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        if not (near := self.similarity_search_by_vector(embedding, fetch_k, **kwargs)):
            return []
        vectors: Any = self._run.get([document.id for document in near]).vectors
        chosen = maximal_marginal_relevance(np.array(embedding), vectors, lambda_mult, k)
        return [near[number] for number in chosen]

    def _search(
        self, vector: list[float], k: int, filter: Any = None, params: Any = None
    ) -> list[tuple[Document, float]]:
        self._run.refresh()
        query = np.array(vector, np.float32)
        hits = self._run.search(query, k, recall=self._recall, **condition(filter, params))
        documents = self._documents(hits.ids, hits.metadata)
        return list(zip(documents, hits.distances[0].tolist(), strict=True))

    def _documents(self, ids: np.ndarray, metadata: Mapping[str, np.ndarray]) -> list[Document]:
        if ids.size and self._text_column not in metadata:
            raise InputError(
                f"{self._run.path}: has no column {self._text_column!r}. Give the right text_column."
            )
        columns, documents = {name: values.ravel().tolist() for name, values in metadata.items()}, []
        for number, own_id in enumerate(ids.ravel().tolist()):
            own = {name: values[number] for name, values in columns.items() if values[number] is not None}
            documents.append(Document(own.pop(self._text_column, ""), id=str(own_id), metadata=own))
        return documents

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        metric = self._run.settings["metric"]
        if metric == "dot":
            return lambda distance: -distance
        return self._cosine_relevance_score_fn if metric == "cosine" else self._euclidean_relevance_score_fn
