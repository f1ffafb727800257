"""JSON documents, and the files of embedding services."""

import json

import numpy as np
import pandas as pd
import pytest

from hch_storage.sources.opening import open_labels, open_source
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.text import lines

IDS = [f"doc-{row}" for row in range(30)]


def records(vectors):
    return [{"id": name, "embedding": vector} for name, vector in zip(IDS, vectors, strict=True)]


def by_pandas(orient):
    return lambda vectors: json.loads(pd.DataFrame(records(vectors)).to_json(orient=orient))


WITH_IDS = {
    "records": records,
    "by id": lambda vectors: dict(zip(IDS, vectors, strict=True)),
    "records by id": lambda vectors: {r["id"]: {"e": r["embedding"], "price": 1.5} for r in records(vectors)},
    "wrapped": lambda vectors: {"count": 30, "result": {"points": records(vectors)}},
    "columns": lambda vectors: {"ids": IDS, "embeddings": vectors, "metadatas": [{"page": 1}] * 30, "dim": 5},
    **{f"pandas {orient}": by_pandas(orient) for orient in ("columns", "index", "split", "table")},
}
WITHOUT_IDS = {
    "matrix": lambda vectors: vectors,
    "named matrix": lambda vectors: {"model": "m", "embeddings": vectors, "total_duration": 12},
    "nested matrix": lambda vectors: {"id": "reply-1", "embeddings": {"float": vectors}, "meta": {"n": 3}},
    "openai": lambda vectors: {
        "data": [{"index": row, "embedding": vector} for row, vector in enumerate(vectors)],
        "usage": {"prompt_tokens": 88, "total_tokens": 88},
    },
}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("form", WITH_IDS | WITHOUT_IDS)
def test_a_document_is_read_in_each_arrangement(tmp_path, assert_holds, rows, form, indent):
    rows = rows.round(4)
    (tmp_path / "a.json").write_text(json.dumps((WITH_IDS | WITHOUT_IDS)[form](rows.tolist()), indent=indent))
    table = open_source(tmp_path / "a.json").rows
    assert_holds(table.vectors, rows)
    if form in WITH_IDS:
        assert_holds(table.ids, IDS)
    else:
        assert table.ids is None


def test_a_document_may_be_one_long_line(tmp_path, monkeypatch, assert_holds, rows):
    monkeypatch.setattr(lines, "MAX_LINE_CHARACTERS", 200)
    (tmp_path / "a.json").write_text(json.dumps(records(rows.tolist())))
    assert_holds(open_source(tmp_path / "a.json").rows.vectors, rows)


@pytest.mark.parametrize("value", [[1.5, 2.5], {"id": 4, "e": [1.5, 2.5], "boxes": [[1, 2], [3, 4], [5, 6]]}])
def test_a_single_vector_or_record_is_one_row(tmp_path, assert_holds, value):
    (tmp_path / "a.json").write_text(json.dumps(value))
    assert_holds(open_source(tmp_path / "a.json").rows.vectors, [[1.5, 2.5]])


def test_a_flat_array_gives_a_label_to_each_row(tmp_path, assert_holds):
    (tmp_path / "a.json").write_text(json.dumps(["cat", "dog", "cat"]))
    assert_holds(open_labels(tmp_path / "a.json", rows=3), ["cat", "dog", "cat"])


def test_a_truncated_document_is_refused(tmp_path, refusal, rows):
    (tmp_path / "a.json").write_text(json.dumps(records(rows.tolist()), indent=1)[:-50])
    assert "may be truncated" in refusal(tmp_path / "a.json")


def test_too_few_ids_beside_a_matrix_are_refused(tmp_path, refusal, rows):
    (tmp_path / "a.json").write_text(json.dumps({"ids": IDS[:-1], "embeddings": rows.tolist()}))
    assert "record 30 has no single value in ids" in refusal(tmp_path / "a.json")


def write_batch(path, replies):
    def line(name, embeddings):
        body = {"data": [{"index": 0, "embedding": e} for e in embeddings], "usage": {"total_tokens": 7}}
        response = {"status_code": 200, "body": body} if embeddings else None
        return json.dumps({"id": f"batch_{name}", "custom_id": name, "response": response, "error": None})

    path.write_text("\n".join(map(line, IDS, replies)))
    return path


@pytest.mark.parametrize("key", [None, "response.body.data"])
def test_an_openai_batch_gives_its_embeddings_and_custom_ids(tmp_path, assert_holds, rows, key):
    path = write_batch(tmp_path / "a.jsonl", [[], *([row] for row in rows[1:].tolist())])
    table = open_source(path, ReadOptions(key=key)).rows
    assert_holds(table.vectors, np.r_[np.full((1, 5), np.nan), rows[1:]])
    assert_holds(table.ids, IDS)


@pytest.mark.parametrize("reply", [[[0.5, 1.5], [2.5, 3.5]], ["AAAAPwAAwD8AACBAAABgQA=="]])
def test_a_batch_of_several_inputs_or_of_base64_is_refused(tmp_path, refusal, reply):
    assert "embedding looks like the vectors" in refusal(write_batch(tmp_path / "a.jsonl", [reply] * 30))


def test_a_word_called_vector_is_one_id_among_others(tmp_path, assert_holds, rows):
    words = dict(zip(("the", "vector", "id"), rows.tolist(), strict=False))
    (tmp_path / "a.json").write_text(json.dumps(words))
    assert_holds(open_source(tmp_path / "a.json").rows.vectors, rows[:3])
