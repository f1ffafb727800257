"""The roles of named columns, which are the same in Parquet, CSV and JSON Lines."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from hch_storage.sources.description import describe
from hch_storage.sources.opening import open_source
from hch_storage.sources.read_options import ReadOptions


def write_json(frame, path):
    path.write_text("".join(json.dumps(record) + "\n" for record in frame.to_dict("records")))


WRITERS = {
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=7),
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.jsonl": write_json,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(frame):
        WRITERS[request.param](frame, tmp_path / request.param)
        return tmp_path / request.param

    return save


@pytest.fixture
def frame(rows):
    return pd.DataFrame(rows, columns=[f"f{column}" for column in range(5)])


def test_ids_labels_and_counts_stay_out_of_the_vectors(saved, frame, assert_holds, rows, classes):
    ids = 10**17 + 3 * np.arange(30)
    source = open_source(saved(frame.assign(item_id=ids, Label=classes, position=np.arange(1, 31))))
    assert_holds(source.rows.vectors, rows)
    assert_holds(source.rows.labels, classes)
    assert_holds(source.rows.ids, ids)
    assert describe(source).endswith("labels from Label; ids from item_id; set aside: position")


def test_a_list_column_is_the_vectors(saved, assert_holds, rows):
    ids = [f"{row:03}" for row in range(30)]
    source = open_source(saved(pd.DataFrame({"id": ids, "text": "a, b", "e": rows.tolist(), "score": 0.5})))
    assert_holds(source.rows.vectors, rows)
    assert_holds(source.rows.ids, ids)


def test_a_list_of_flags_is_a_label_matrix(saved, assert_holds, rows):
    frame = pd.DataFrame({"e": rows.tolist(), "labels": (rows > 0).astype(int).tolist()})
    assert_holds(open_source(saved(frame)).rows.labels, rows > 0)


def test_missing_lists_and_items_are_nan(saved, assert_holds):
    frame = pd.DataFrame({"id": list("abc"), "e": [None, [1, None], [3, 4]]})
    assert_holds(open_source(saved(frame)).rows.vectors, [[np.nan, np.nan], [1, np.nan], [3, 4]])


def test_lists_of_unequal_length_are_refused(saved, refusal):
    assert "lists of one length" in refusal(saved(pd.DataFrame({"id": [1, 2], "e": [[1.0, 2.0], [3.0]]})))


def test_two_list_columns_need_a_key(saved, refusal, assert_holds, rows):
    path = saved(pd.DataFrame({"title": rows.tolist(), "body": (-rows).tolist()}))
    assert "title, body. Choose one with --key" in refusal(path)
    assert_holds(open_source(path, ReadOptions(key="body")).rows.vectors, -rows)


def test_a_column_that_may_be_labels_is_asked_about(saved, frame, refusal, assert_holds, rows, classes):
    path = saved(frame.assign(digit=classes))
    assert "--label-column digit" in refusal(path)
    assert_holds(open_source(path, ReadOptions(label_column="digit")).rows.labels, classes)
    assert_holds(open_source(path, ReadOptions(label_column="none")).rows.vectors, np.c_[rows, classes])
    assert_holds(open_source(path, ReadOptions(key="f*")).rows.vectors, rows)


def test_whole_numbers_beside_a_series_of_embeddings_are_set_aside(saved, frame, assert_holds, rows, classes):
    source = open_source(saved(frame.add_prefix("emb_").assign(year=1990 + classes)))
    assert_holds(source.rows.vectors, rows)
    assert describe(source).endswith("set aside: year")


def test_none_sets_named_columns_aside(saved, frame, assert_holds, rows, classes):
    path = saved(frame.assign(id=classes, label=classes))
    table = open_source(path, ReadOptions(label_column="none", id_column="none")).rows
    assert (table.labels, table.ids) == (None, None)
    assert_holds(table.vectors, rows)


def test_lone_text_is_labels_only_if_it_repeats(saved, frame, assert_holds, classes):
    species, photos = np.array(["a", "b", "c"])[classes], [f"{row}.png" for row in range(30)]
    assert_holds(open_source(saved(frame.assign(species=species))).rows.labels, species)
    assert_holds(open_source(saved(frame.assign(photo=photos))).rows.ids, photos)


def test_y_beside_x_is_a_coordinate(saved, assert_holds, rows):
    assert_holds(open_source(saved(pd.DataFrame(rows[:, :3], columns=list("xyz")))).rows.vectors, rows[:, :3])


def test_a_missing_label_is_refused(saved, frame, refusal):
    assert "Fill it in" in refusal(saved(frame.assign(label=["a"] * 29 + [None])))


def test_an_unknown_column_lists_the_known(saved, frame, refusal):
    assert "one of: f0, f1, f2, f3, f4" in refusal(saved(frame), id_column="name")


def test_parquet_keeps_types_and_knows_the_pandas_index(tmp_path, frame, assert_holds, rows, classes):
    frame = frame.astype("f4").assign(label=pd.Categorical(classes.astype(str))).set_axis(np.arange(30) ** 2)
    frame.to_parquet(tmp_path / "a.parquet")
    table = open_source(tmp_path / "a.parquet").rows
    assert table.vectors.dtype == np.float32
    assert_holds(table.vectors, rows.astype("f4"))
    assert_holds(table.labels, classes.astype(str))


@pytest.mark.parametrize("dtype", ["f2", "i1"])
def test_parquet_lists_of_fixed_size_keep_their_type(tmp_path, assert_holds, rows, dtype):
    values = (9 * rows).astype(dtype)
    parquet.write_table(
        pa.table({"e": pa.FixedSizeListArray.from_arrays(values.ravel(), 5)}), tmp_path / "a.pq"
    )
    vectors = open_source(tmp_path / "a.pq").rows.vectors
    assert vectors.dtype == dtype
    assert_holds(vectors, values)
