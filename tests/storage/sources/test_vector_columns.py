"""A column that looks like the vectors is read or refused, and nothing else joins it."""

import base64
import hashlib
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from pyarrow import parquet

from hch_storage.sources.description import describe
from hch_storage.sources.opening import open_source
from hch_storage.sources.read_options import ReadOptions
from hch_storage.tables.table import Wanted

IDS = [f"doc-{row}" for row in range(30)]
OTHERS = {"id": IDS, "price": np.linspace(1, 99, 30), "rating": np.linspace(0, 5, 30)}
WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=7),
    "a.jsonl": lambda frame, path: path.write_text("\n".join(map(json.dumps, frame.to_dict("records")))),
}


def joined(vector, separator=", ", item="{}"):
    return separator.join(map(item.format, vector.tolist()))


PRINTED = {
    "scalars": lambda x: f"[{joined(x, item='np.float64({})')}]",
    "tensor scalars": lambda x: f"[{joined(x, item='tensor({})')}]",
    "array": lambda x: "array([" + joined(x, ",\n      ") + "], dtype=float32)",
    "tensor": lambda x: f"tensor([[{joined(x)}]], device='cuda:0', grad_fn=<DivBackward0>)",
    "tensorflow": lambda x: (
        f"<tf.Tensor: shape=(5,), dtype=float32, numpy=array([{joined(x)}], dtype=float32)>"
    ),
    "spark": lambda x: f"DenseVector([{joined(x)}])",
    "one row": lambda x: f"[[{joined(x, ' ')}]]",
    "array in a list": lambda x: f"[array([{joined(x)}])]",
    "tuple": lambda x: f"({joined(x)})",
    "tuple of scalars": lambda x: f"({joined(x, item='np.float64({})')})",
    "strings": lambda x: str([str(value) for value in x.tolist()]),
    "commas": lambda x: joined(x, ","),
    "spaces": lambda x: joined(x, " "),
    "semicolons": lambda x: joined(x, ";"),
    "bars": lambda x: joined(x, "|"),
}
UNREADABLE = {
    "base64": lambda x: base64.b64encode(x.astype("f4").tobytes()).decode(),
    "hex": lambda x: x.astype("f4").tobytes().hex(),
    "printed bytes": lambda x: repr(x.tobytes()),
    "several rows": lambda x: str([x.tolist(), x.tolist()]),
    "sparse": lambda x: f"(9,[0,1,2,3,4],{x.tolist()})",
    "shortened": lambda x: f"[{joined(x[:3], ' ')} ... {joined(x[3:], ' ')}]",
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(**columns):
        WRITERS[request.param](pd.DataFrame(columns), tmp_path / request.param)
        return tmp_path / request.param

    return save


@pytest.fixture
def series(rows):
    return {f"emb_{column}": rows[:, column] for column in range(5)}


@pytest.mark.parametrize("form", PRINTED)
def test_a_printed_vector_is_read(saved, assert_holds, rows, form):
    table = open_source(saved(**OTHERS, e=[PRINTED[form](row) for row in rows])).rows
    assert_holds(table.vectors, rows)
    assert_holds(table.ids, IDS)


@pytest.mark.parametrize("form", UNREADABLE)
@pytest.mark.parametrize("name", ["textEmbedding", "payload"])
def test_vectors_that_cannot_be_read_are_not_passed_over(saved, refusal, rows, form, name):
    message = refusal(saved(**OTHERS, **{name: [UNREADABLE[form](row) for row in rows]}))
    assert f"{name} looks like the vectors" in message or "'...' in place" in message


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_raw_bytes_are_refused_by_name(tmp_path, refusal, rows, dtype):
    blobs = [np.tile(row, 2).astype(dtype).tobytes() for row in rows]
    pd.DataFrame(OTHERS | {"blob": blobs}).to_parquet(tmp_path / "a.parquet")
    assert "blob looks like the vectors, but holds raw bytes" in refusal(tmp_path / "a.parquet")


def test_an_unreadable_embedding_does_not_yield_to_another_list(saved, refusal, rows):
    path = saved(box=[[1, 2, 3, 4]] * 30, vector=[UNREADABLE["base64"](row) for row in rows])
    assert "vector looks like the vectors" in refusal(path)


def test_a_short_list_yields_to_named_or_numbered_vectors(saved, assert_holds, rows, series):
    boxes = [[1, 2, 3, 4]] * 30
    assert_holds(open_source(saved(box=boxes, **series)).rows.vectors, rows)
    assert_holds(open_source(saved(box=boxes, embedding=rows.tolist())).rows.vectors, rows)


def test_hashes_and_words_about_embeddings_are_set_aside(saved, assert_holds, rows):
    hashes = [hashlib.sha256(name.encode()).hexdigest() for name in IDS]
    path = saved(sha=hashes, embedding_model="ada-002", a=rows[:, 0], b=rows[:, 1])
    assert_holds(open_source(path).rows.vectors, rows[:, :2])


@pytest.mark.parametrize("absent", [None, []])
def test_vectors_that_start_late_are_found(saved, assert_holds, rows, absent):
    path = saved(price=np.linspace(0, 9, 1230), e=[absent] * 1200 + rows.tolist())
    assert_holds(open_source(path).rows.vectors, np.r_[np.full((1200, 5), np.nan), rows])


def test_an_empty_list_of_integers_is_nan(saved, assert_holds):
    assert_holds(open_source(saved(id=[1, 2], e=[[1, 2], []])).rows.vectors, [[1, 2], [np.nan, np.nan]])


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|"])
@pytest.mark.parametrize("separator", [" ", ",", ", ", ";"])
def test_the_delimiter_is_not_taken_from_within_a_vector(tmp_path, assert_holds, rows, delimiter, separator):
    frame = pd.DataFrame({"id": IDS, "e": [joined(row, separator) for row in rows]})
    frame.to_csv(tmp_path / "a.csv", sep=delimiter, index=False)
    table = open_source(tmp_path / "a.csv").rows
    assert_holds(table.vectors, rows)
    assert_holds(table.ids, IDS)


@pytest.mark.parametrize("columns", [["id", "e"], ["e", "id"], ["e"]])
def test_a_quoted_vector_may_run_over_many_lines(tmp_path, assert_holds, columns):
    vectors = np.random.default_rng(0).normal(size=(4, 768)).round(6)
    pd.DataFrame({"id": IDS[:4], "e": list(vectors)})[columns].to_csv(tmp_path / "a.csv", index=False)
    assert_holds(open_source(tmp_path / "a.csv").rows.vectors, vectors)


@pytest.mark.parametrize("name", ["a.parquet", "a.jsonl"])
def test_nested_keys_and_matrices_of_one_row_are_read(tmp_path, assert_holds, rows, name):
    nested = [{"model": "m", "out": {"embedding": [row]}} for row in rows.tolist()]
    WRITERS[name](pd.DataFrame(OTHERS | {"result": nested}), tmp_path / name)
    for key in (None, "result", "result.out.embedding"):
        assert_holds(open_source(tmp_path / name, ReadOptions(key=key)).rows.vectors, rows)


@pytest.mark.parametrize("name", ["a.parquet", "a.jsonl"])
def test_a_matrix_for_each_row_is_refused(tmp_path, refusal, rows, name):
    WRITERS[name](pd.DataFrame(OTHERS | {"states": [[row, row] for row in rows.tolist()]}), tmp_path / name)
    assert "states looks like the vectors" in refusal(tmp_path / name)


def test_spark_vectors_are_read_dense_or_sparse(tmp_path, assert_holds):
    vectors = [
        {"type": 0, "size": 3, "indices": [2], "values": [7.0]},
        {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0, 3.0]},
        None,
        {"type": 0, "size": 3, "indices": [], "values": []},
        {"type": 0, "size": 3, "indices": [0, 1], "values": [4.0, 5.0]},
    ]
    parquet.write_table(pa.table({"features": vectors}), tmp_path / "a.parquet")
    (tmp_path / "a.jsonl").write_text("\n".join(json.dumps({"features": vector}) for vector in vectors))
    for name in ("a.parquet", "a.jsonl"):
        for key in (None, "features", "features.values"):
            assert_holds(
                open_source(tmp_path / name, ReadOptions(key=key)).rows.vectors,
                [[0, 0, 7], [1, 2, 3], [np.nan] * 3, [0, 0, 0], [4, 5, 0]],
            )


@pytest.mark.parametrize("stem", ["emb_{}", "f{}", "{}", "bert.{}"])
def test_numbers_beside_a_series_are_set_aside(saved, assert_holds, rows, classes, stem):
    series = {stem.format(column): rows[:, column] for column in range(5)}
    times = 1_700_000_000 + np.arange(30) ** 3
    path = saved(id=IDS, label=classes, time=times, **series, price_2024=OTHERS["price"])
    source = open_source(path, ReadOptions(header="yes"))
    assert_holds(source.rows.vectors, rows)
    assert "set aside: time, price_2024" in describe(source)


def test_a_table_of_several_series_and_single_measurements_is_read_whole(saved, assert_holds, rows):
    names = [*(f"{stem}{number}" for stem in ("mfcc", "chroma") for number in range(4)), "rms", "tempo"]
    values = np.c_[rows, -rows]
    assert_holds(open_source(saved(**dict(zip(names, values.T, strict=True)))).rows.vectors, values)


def test_the_columns_of_a_trained_model_are_taken_unasked(saved, assert_holds, rows, series):
    times = 1_700_000_000 + np.arange(30) ** 3
    path = saved(time=times, rating=OTHERS["rating"], **series)
    assert_holds(open_source(path, wanted=Wanted(("time", *series))).rows.vectors, np.c_[times, rows])


def test_a_longer_series_is_not_cut_to_the_columns_of_a_model(saved, series):
    assert open_source(saved(**series), wanted=Wanted(tuple(series)[:4])).rows.vectors.shape == (30, 5)


def test_a_range_index_of_pandas_gives_the_ids(tmp_path, assert_holds, rows):
    frame = pd.DataFrame({"e": rows.tolist()}, pd.RangeIndex(100, 160, 2, name="id"))
    frame.to_parquet(tmp_path / "a.parquet")
    assert_holds(open_source(tmp_path / "a.parquet").rows.ids, frame.index)


@pytest.mark.parametrize(
    ("ids", "read"), [([b"ab", b"\xff\0"], ["6162", "ff00"]), ([b"ab", b"cd"], ["ab", "cd"])]
)
def test_binary_ids_are_hex_unless_all_are_text(tmp_path, assert_holds, ids, read):
    parquet.write_table(pa.table({"id": pa.array(ids, pa.binary(2)), "e": [[1.0], [2.0]]}), tmp_path / "a.pq")
    assert_holds(open_source(tmp_path / "a.pq").rows.ids, read)


def test_a_matlab_v4_file_is_named(tmp_path, refusal, rows):
    scipy.io.savemat(tmp_path / "a.mat", {"X": rows}, format="4")
    assert "is a MATLAB v4 file" in refusal(tmp_path / "a.mat")


@pytest.mark.parametrize("line", ["{}\t{}", "{};{}", "{}|{}"])
def test_an_id_and_a_run_of_numbers_need_no_header(tmp_path, assert_holds, rows, line):
    (tmp_path / "a.txt").write_text("\n".join(map(line.format, IDS, (joined(row, ",") for row in rows))))
    table = open_source(tmp_path / "a.txt").rows
    assert_holds(table.vectors, rows)
    assert_holds(table.ids, IDS)


def test_the_end_of_an_id_starts_no_vector(tmp_path, assert_holds, rows):
    (tmp_path / "a.csv").write_text("\n".join(f"doc|{n},{joined(row, ',')}" for n, row in enumerate(rows)))
    assert_holds(open_source(tmp_path / "a.csv").rows.vectors, rows)


def test_colours_and_features_in_words_do_not_displace_measurements(saved, assert_holds, rows):
    path = saved(a=rows[:, 0], b=rows[:, 1], colour="(0.1, 0.2, 0.3)", features="wifi 5, pool")
    assert_holds(open_source(path).rows.vectors, rows[:, :2])


def test_a_run_too_short_to_be_a_vector_is_not_cut_at_its_spaces(tmp_path, refusal, rows):
    lines = (f"{name},{joined(row[:4], ' ')}" for name, row in zip(IDS, rows, strict=True))
    (tmp_path / "a.csv").write_text("\n".join(["id,embedding", *lines]))
    assert "embedding looks like the vectors" in refusal(tmp_path / "a.csv")
