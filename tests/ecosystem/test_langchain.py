import asyncio
import shutil
import threading
from datetime import date

import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.vectorstores import InMemoryVectorStore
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


def test_a_filter_may_ask_for_a_null_or_a_set_and_refuses_operators(store, caplog):
    store.add_texts(["bare"], [{"page": 99}])
    assert not caplog.text
    assert pages(store.similarity_search("text", filter={"the source": None})) == [99]
    assert pages(store.similarity_search("text", filter={"page": {1, 2}})) == [1, 2]
    with pytest.raises(hch.InputError, match="operator at 'page'"):
        store.similarity_search("text", filter={"page": {"$gt": 5}})


def test_keys_that_differ_in_case_stay_apart(store):
    given = {"a": {"Page": 1}, "b": {"page": 2}, "c": {"Text": "t"}, "d": {}}
    for own_id, metadata in given.items():
        store.add_texts([own_id], [metadata], ids=[own_id])
    assert {each.id: each.metadata for each in store.get_by_ids(list(given))} == given


def test_an_id_is_never_taken_for_a_file_or_for_no_id(store, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("0\n")
    assert store.add_texts(["zero", "notes"], ids=[0, str(notes)]) == ["0", str(notes)]
    store.delete(str(notes))
    assert [each.page_content for each in store.get_by_ids(["0", str(notes)])] == ["zero"]
    with pytest.raises(hch.InputError, match="either ids or a filter"):
        store.delete(filter={})


def test_the_same_texts_do_not_pass_for_a_run_that_has_lost_them(tmp_path):
    HCHVectorStore.from_texts(TEXTS, EMBEDDING, run=tmp_path, ids=TEXTS).delete(TEXTS)
    with pytest.raises(hch.InputError, match="overwrite=True"):
        HCHVectorStore.from_texts(TEXTS, EMBEDDING, run=tmp_path, ids=TEXTS)
    store = HCHVectorStore.from_texts(TEXTS, EMBEDDING, run=tmp_path, ids=TEXTS, overwrite=True)
    assert len(store.get_by_ids(TEXTS)) == len(TEXTS)


def test_diverse_hits_are_those_of_langchains_own_store(store):
    own = InMemoryVectorStore.from_texts(TEXTS, EMBEDDING, METADATA)
    found, expected = (each.max_marginal_relevance_search("other", 5, 60) for each in (store, own))
    assert [each.page_content for each in found] == [each.page_content for each in expected]
    assert store.max_marginal_relevance_search("other", filter="page < 0") == []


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
        ([{"page": 1}, {"page": "one"}], "'page' holds the text 'one', but the store has int64"),
        ([{"page": "2"}, {}], "'page' holds the text '2'"),
        ([{"new": 1}, {"new": "one"}], "'new' holds values that Arrow cannot hold"),
        ([{"new": date(2024, 1, 1)}, {"new": 2024}], "'new' holds dates and numbers"),
        ([{"new": {}}, {}], "'new' holds a dict"),
        ([{3: "three"}, {}], "the key 3"),
        ([{"text": 1}, {}], "another text_column"),
        ([{}], "as many"),
    ],
)
def test_metadata_that_cannot_be_kept_is_refused(store, metadatas, message):
    with pytest.raises(hch.InputError, match=message):
        store.add_texts(["a", "b"], metadatas)
