import asyncio
import shutil
import threading

import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_tests.integration_tests import VectorStoreIntegrationTests

import hch
from hch.langchain import HCHVectorStore

EMBEDDING = VectorStoreIntegrationTests.get_embeddings()
TEXTS = [f"text {number}" for number in range(60)]
METADATA = [{"page": number, "the source": "abc"[number % 3]} for number in range(60)]


@pytest.fixture(scope="module")
def emptied(tmp_path_factory):
    run = tmp_path_factory.mktemp("langchain") / "run"
    HCHVectorStore.from_texts(TEXTS, EMBEDDING, run=run, ids=TEXTS, metric="euclidean").delete(TEXTS)
    return run


class TestTheStandardInterface(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, emptied, tmp_path):
        return HCHVectorStore(shutil.copytree(emptied, tmp_path / "run"), EMBEDDING)


@pytest.fixture
def store(tmp_path):
    return HCHVectorStore.from_texts(TEXTS, EMBEDDING, METADATA, run=tmp_path / "run")


def pages(documents):
    return sorted(document.metadata["page"] for document in documents)


def test_filters_are_dicts_or_conditions(store):
    assert pages(store.similarity_search("text", 60, filter={"the source": "b"})) == list(range(1, 60, 3))
    assert pages(store.similarity_search("text", filter={"the source": "a", "page": [3, 4, 6]})) == [3, 6]
    assert pages(store.similarity_search("text", filter="page < :last", params={"last": 2})) == [0, 1]
    store.delete(filter="page >= 5")
    assert pages(store.as_retriever(search_kwargs={"k": 10}).invoke("text")) == list(range(5))


def test_a_text_is_most_relevant_to_itself(store):
    ((document, score),) = store.similarity_search_with_relevance_scores("text 7", k=1)
    assert (document.page_content, document.metadata, score) == ("text 7", METADATA[7], pytest.approx(1))


def test_it_sees_what_another_writer_has_done(store, tmp_path):
    hch.remove(tmp_path / "run", where="page = 7")
    assert store.similarity_search("text 7", k=1)[0].page_content != "text 7"


def test_a_run_that_was_trained_without_it_serves_too(tmp_path):
    hch.train(EMBEDDING.embed_documents(TEXTS), tmp_path / "run", ids=range(60), preset="compact")
    store = HCHVectorStore(tmp_path / "run", EMBEDDING)
    with pytest.raises(hch.InputError, match="has no column 'text'"):
        store.similarity_search("text 7")
    with pytest.raises(hch.InputError, match="has no column 'text'"):
        store.get_by_ids(["7"])
    assert store.get_by_ids(["60", "no number"]) == []
    (own_id,) = store.add_texts(["new"])
    assert [each.id for each in store.similarity_search("new", k=1)] == [own_id]


def test_a_damaged_document_is_not_taken_for_an_unknown_one(tmp_path):
    store = HCHVectorStore.from_texts(TEXTS, EMBEDDING, run=tmp_path / "run", ids=TEXTS)
    (shard,) = tmp_path.glob("run/fragments/*/metadata_0/c.*")
    shard.unlink()
    with pytest.raises(hch.InputError, match="metadata_0"):
        store.get_by_ids(["text 7"])


def test_an_async_call_leaves_the_loop_free(store, tmp_path):
    loop_ran = threading.Event()

    class Waiting(DeterministicFakeEmbedding):
        def embed_query(self, text):
            assert loop_ran.wait(60)
            return super().embed_query(text)

    async def both():
        search = asyncio.create_task(
            HCHVectorStore(tmp_path / "run", Waiting(size=6)).asimilarity_search("text 3")
        )
        await asyncio.sleep(0)
        loop_ran.set()
        return await search

    assert asyncio.run(both())[0].page_content == "text 3"


@pytest.mark.parametrize(
    ("metadatas", "message"),
    [
        ([{"page": 1}, {"page": "one"}], "several types"),
        ([{"text": 1}, {}], "another text_column"),
        ([{}], "as many"),
    ],
)
def test_metadata_that_cannot_be_kept_is_refused(store, metadatas, message):
    with pytest.raises(hch.InputError, match=message):
        store.add_texts(["a", "b"], metadatas)
