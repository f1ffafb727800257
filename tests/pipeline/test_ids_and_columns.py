"""Ids from a file, repeated ids, and columns that are matched by name."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from hch_core.arrays import TEXT
from hch_core.errors import InputError
from hch_pipeline import add, train
from hch_pipeline.inputs import repeats
from hch_pipeline.inputs.opening import open_inputs
from hch_pipeline.inputs.streaming import Stream
from hch_pipeline.options import EvaluationInputs, Request
from hch_storage.sources.read_options import AUTOMATIC, ReadOptions
from hch_storage.tables.columns import InMemoryColumn, read_all

ROWS = np.random.default_rng(0).normal(size=(12, 4)).round(4)
NAMES = [f"emb_{column}" for column in range(4)]
IDS = [f"Doe, J. {row}" for row in range(12)]
FRAME = pd.DataFrame(ROWS, columns=NAMES)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", ROWS)


@pytest.fixture
def warnings(monkeypatch):
    said = []
    monkeypatch.setattr(repeats.log, "warning", said.append)
    return said


ID_FILES = {
    "a.txt": lambda path: path.write_text("\n".join(IDS)),
    "a.json": lambda path: path.write_text(json.dumps(IDS)),
    "a.npy": lambda path: np.save(path, IDS),
    "a.csv": lambda path: pd.DataFrame({"id": IDS, "price": 1.5}).to_csv(path, index=False),
}


@pytest.mark.parametrize("name", ID_FILES)
def test_a_file_of_ids_names_the_rows_and_counts_as_an_input(tmp_path, name):
    ID_FILES[name](tmp_path / name)
    inputs = open_inputs("x.npy", AUTOMATIC, EvaluationInputs(ids=name))
    assert read_all(inputs.source.rows.ids).tolist() == IDS
    assert list(inputs.fingerprints()) == ["source", "ids"]
    stream = Stream.open("x.npy", AUTOMATIC, 4, (), ids=name)
    assert stream.ids().tolist() == IDS
    assert [file.name for file in stream.files] == ["x.npy", name]


def test_id_column_chooses_within_the_file_of_ids():
    FRAME.assign(user_id=1, shop_id=2).to_csv("x.csv", index=False)
    pd.DataFrame({"title": "a", "slug": IDS}).to_parquet("a.parquet")
    rows = open_inputs("x.csv", ReadOptions(id_column="slug"), EvaluationInputs(ids="a.parquet")).source.rows
    assert read_all(rows.ids).tolist() == IDS
    np.testing.assert_array_equal(read_all(rows.vectors), ROWS)


def test_too_few_ids_are_refused():
    np.save("a.npy", np.arange(11))
    with pytest.raises(InputError, match=r"holds 11 ids, but .* has 12 rows"):
        open_inputs("x.npy", AUTOMATIC, EvaluationInputs(ids="a.npy"))


@pytest.mark.parametrize("dtype", [np.int64, TEXT])
def test_repeated_ids_are_counted_and_one_is_shown(warnings, dtype):
    repeats.warn_of_repeats("a", InMemoryColumn(np.array([1, 2, 3]).astype(dtype)))
    assert not warnings
    repeats.warn_of_repeats("a", InMemoryColumn(np.array([7, 1, 7, 7]).astype(dtype)))
    assert "2 row(s) have the id of an earlier row, such as 7" in warnings[0]


def test_added_ids_are_compared_with_the_stored_across_types(warnings):
    train(ROWS, "run", ids=range(len(ROWS)), preset="neighbors", bits=4)
    add("run", ROWS[:1], ids=["x"])
    add("run", ROWS[:1], ids=["y"])
    assert not warnings
    add("run", ROWS[:3], ids=["2", "x", "z"])
    assert "2 row(s) of the run" in warnings[0]


@pytest.mark.parametrize("spelling", [str.lower, str.upper])
def test_columns_in_another_order_are_matched_by_name(spelling):
    FRAME.to_csv("x.csv", index=False)
    FRAME.iloc[:, [2, 0, 3, 1]].rename(columns=spelling).to_csv("turned.csv", index=False)
    np.testing.assert_array_equal(np.concatenate(list(Stream.open("turned.csv", AUTOMATIC, 4, NAMES))), ROWS)
    queries = open_inputs("x.csv", AUTOMATIC, EvaluationInputs(queries="turned.csv")).source.queries
    np.testing.assert_array_equal(read_all(queries.vectors), ROWS)


def test_a_model_trained_with_a_price_keeps_reading_it():
    FRAME.assign(price=ROWS[:, 0] ** 2).to_parquet("x.parquet")
    stream = Stream.open("x.parquet", AUTOMATIC, 5, ["price", *NAMES])
    np.testing.assert_array_equal(np.concatenate(list(stream)), np.c_[ROWS[:, 0] ** 2, ROWS])


def test_a_stream_needs_no_whole_labels():
    FRAME.assign(label=[None, *"abcdefghijk"], category="a").to_csv("x.csv", index=False)
    np.savez("x.npz", X=ROWS, y=np.full(12, np.nan))
    for name in ("x.csv", "x.npz"):
        np.testing.assert_array_equal(np.concatenate(list(Stream.open(name, AUTOMATIC, 4, NAMES))), ROWS)


def test_numpy_integers_are_whole_numbers():
    request = Request.of("x.npy", "run", holdout=np.int64(3), workers=np.uint8(1), bits=np.int32(16))
    stored = json.loads(json.dumps(asdict(request.evaluation) | asdict(request.compute) | request.method))
    assert (stored["holdout"], stored["workers"], stored["bits"]) == (3, 1, 16)
