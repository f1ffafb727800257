"""A run's later files are read as its source was. Each query is a stored row, and must find itself."""

import uuid

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.datasets import dump_svmlight_file

from hch_core import HCH, InputError
from hch_pipeline import add, search, train
from hch_storage import open_run

ROWS = np.random.default_rng(0).normal(size=(40, 6)).astype(ml_dtypes.bfloat16).astype(np.float32)
SKUS = [f"s{row}" for row in range(40)]
FRAME = pd.DataFrame({"id": range(40), "sku": SKUS, "embedding": list(-ROWS), "body": list(ROWS)})
QUICK = {"preset": "neighbors", "bits": 16}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def found(queries, **options):
    search("run", queries, out="hits.parquet", k=1, rescore="exact", **options)
    return pd.read_parquet("hits.parquet")["id"].tolist()


def test_named_columns_serve_added_rows_and_queries():
    train(FRAME[:30], "run", key="body", ids="sku", **QUICK)
    add("run", FRAME[30:])
    FRAME.to_parquet("same.parquet")
    FRAME[["embedding", "body"]].to_parquet("without_ids.parquet")
    pd.DataFrame({"other": list(ROWS)}).to_parquet("other.parquet")
    FRAME.assign(embedding=list(ROWS[::-1])).to_parquet("turned.parquet")
    assert found("same.parquet") == found("without_ids.parquet") == found("other.parquet") == SKUS
    assert found("turned.parquet", key="embedding") == SKUS[::-1]
    for queries in (FRAME, pl.from_pandas(FRAME), FRAME["body"], ROWS.astype(ml_dtypes.bfloat16)):
        assert open_run("run").search(queries, 1, rescore="exact").ids[:, 0].tolist() == SKUS
    with pytest.raises(InputError, match="no value in sku"):
        add("run", FRAME.assign(sku=[None, *SKUS[1:]]))


def test_a_header_of_numbers_takes_no_row_from_a_file_without_it():
    pd.DataFrame(ROWS, columns=np.arange(400.5, 406)).to_csv("spectra.csv", index=False)
    np.savetxt("bare.csv", ROWS, delimiter=",")
    train("spectra.csv", "run", header="yes", **QUICK)
    assert found("spectra.csv") == found("bare.csv") == list(range(40))


def test_a_numbered_label_column_takes_nothing_from_a_file_without_it():
    np.savetxt("labelled.csv", np.c_[np.arange(40) % 3, ROWS], delimiter=",")
    np.savetxt("bare.csv", ROWS, delimiter=",")
    train("labelled.csv", "run", label_column="1", **QUICK)
    assert found("labelled.csv") == found("bare.csv") == list(range(40))


def test_samples_in_columns_hold_where_they_fit():
    for name, array in (("columns.npy", ROWS.T), ("square.npy", ROWS[:6].T), ("rows.npy", ROWS)):
        np.save(name, array)
    train("columns.npy", "run", samples_in="columns", **QUICK)
    assert found("columns.npy") == found("rows.npy") == list(range(40))
    assert found("square.npy") == list(range(6))


def test_rows_are_added_without_the_ids_that_training_set_aside():
    train(FRAME[:30], "run", key="body", id_column="none", **QUICK)
    assert add("run", FRAME[30:]).rows == 40


def test_libsvm_queries_may_lack_features():
    rows = ROWS.copy()
    rows[:5, [0, -1]] = 0
    dump_svmlight_file(rows, np.zeros(40), "rows.txt")
    dump_svmlight_file(rows[:5], np.zeros(5), "queries.txt")
    train("rows.txt", "run", **QUICK)
    assert found("queries.txt") == list(range(5))


def test_ids_of_sixteen_bytes_replace_the_rows_that_hold_them_in_hex():
    ids = [uuid.uuid5(uuid.NAMESPACE_OID, sku) for sku in SKUS]
    train(ROWS, "run", ids=[each.hex for each in ids], **QUICK)
    again = pd.DataFrame({"id": [each.bytes for each in ids], "e": list(ROWS)})
    assert add("run", again, replace=True) == (40, 40, 40)


def test_the_estimator_takes_bfloat16_and_a_column_of_lists():
    codes = HCH(16, "neighbors").fit_transform(ROWS)
    for rows in (ROWS.astype(ml_dtypes.bfloat16), FRAME["body"]):
        np.testing.assert_array_equal(HCH(16, "neighbors").fit_transform(rows), codes)
