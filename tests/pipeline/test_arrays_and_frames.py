"""Training on what a Python program holds. The same data in a file gives the right answers."""

import uuid

import numpy as np
import pandas as pd
import pyarrow
import pytest
import scipy.sparse

from hch_core import HCH, InputError
from hch_pipeline import add, train
from hch_storage import open_run

ROWS = np.random.default_rng(0).standard_normal((60, 6), np.float32)
NAMES, KINDS = [f"n{number}" for number in range(60)], ["cat", "dog", "eel"] * 20
QUICK = {"preset": "neighbors", "bits": 16}
FRAME = pd.DataFrame({"id": NAMES, "embedding": list(ROWS), "label": KINDS, "price": np.arange(60) / 4})


@pytest.fixture(scope="module")
def codes():
    return HCH(16, "neighbors").fit_transform(ROWS)


def assert_holds(run, codes, ids, labels):
    np.testing.assert_array_equal(run.codes, codes)
    hits = run.search(ROWS, 1, rescore="exact")
    assert (hits.ids[:, 0].tolist(), hits.labels[:, 0].tolist()) == (ids, labels)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.asfortranarray,
        np.ndarray.tolist,
        list,
        scipy.sparse.csr_array,
        pd.DataFrame,
        lambda rows: pd.Series(list(rows)),
    ],
)
def test_each_form_of_the_rows_gives_the_estimators_codes(form, codes, tmp_path):
    assert_holds(train(form(ROWS), tmp_path, ids=NAMES, labels=KINDS, **QUICK), codes, NAMES, KINDS)


@pytest.mark.parametrize(
    ("ids", "stored"),
    [
        (pd.Series(NAMES, index=range(60, 0, -1)), NAMES),
        (pd.Index(NAMES), NAMES),
        (np.array(NAMES), NAMES),
        (range(2**62, 2**62 + 60), [*range(2**62, 2**62 + 60)]),
        (pd.array(range(60), "Int64"), [*range(60)]),
        (
            [uuid.UUID(int=number) for number in range(60)],
            [str(uuid.UUID(int=number)) for number in range(60)],
        ),
    ],
)
def test_ids_and_labels_in_memory_go_with_a_file(ids, stored, codes, tmp_path):
    np.save(source := tmp_path / "rows.npy", ROWS)
    run = train(source, tmp_path / "run", ids=ids, labels=pd.Categorical(KINDS), **QUICK)
    assert_holds(run, codes, stored, KINDS)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (FRAME, {}),
        (FRAME.set_index("id"), {}),
        (pyarrow.table(FRAME), {}),
        (FRAME.rename(columns={"id": "sku", "label": "animal"}), {"ids": "sku", "labels": "animal"}),
        (FRAME.assign(id=0, label=1), {"ids": FRAME["id"], "labels": FRAME["label"]}),
    ],
)
def test_a_frames_columns_are_chosen_as_a_files_are(frame, options, codes, tmp_path):
    assert_holds(train(frame, tmp_path, **options, **QUICK), codes, NAMES, KINDS)


def test_queries_in_memory_score_as_those_in_a_file(tmp_path):
    np.savez(
        tmp_path / "split.npz",
        train=ROWS[:50],
        train_labels=KINDS[:50],
        test=ROWS[50:],
        test_labels=KINDS[50:],
    )
    run = train(
        ROWS[:50], tmp_path / "a", labels=KINDS[:50], queries=ROWS[50:], query_labels=KINDS[50:], **QUICK
    )
    assert run.scores == train(tmp_path / "split.npz", tmp_path / "b", **QUICK).scores


def test_the_same_data_finds_its_run_and_other_data_is_refused(tmp_path):
    train(ROWS, tmp_path, ids=NAMES, **QUICK)
    record, other = (tmp_path / "run.json").read_bytes(), ROWS.copy()
    other[-1, -1] += 1
    train(ROWS.copy(), tmp_path, ids=np.array(NAMES, object), **QUICK)
    for rows, ids in ((other, NAMES), (ROWS, NAMES[::-1])):
        with pytest.raises(InputError, match="--overwrite"):
            train(rows, tmp_path, ids=ids, **QUICK)
    assert (tmp_path / "run.json").read_bytes() == record


def test_rows_in_memory_are_added(tmp_path):
    train(FRAME[:40], tmp_path, **QUICK)
    assert add(tmp_path, FRAME[35:50], replace=True) == (15, 5, 50)
    assert add(tmp_path, ROWS[50:], ids=NAMES[50:], labels=KINDS[50:]) == (10, 0, 60)
    assert_holds(run := open_run(tmp_path), run.model.encode(ROWS), NAMES, KINDS)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (ROWS, {"ids": NAMES[1:]}, "given as ids: holds 59 ids"),
        (ROWS, {"labels": KINDS[1:]}, "given as labels: holds 59 labels"),
        (ROWS, {"ids": [*NAMES[:59], None]}, "row 59 holds None"),
        (ROWS, {"ids": [None, *NAMES[1:]]}, "row 0 holds None"),
        (ROWS, {"labels": [*KINDS[:59], np.nan]}, "row 59 holds nan"),
        (ROWS, {"ids": set(NAMES)}, "set given as ids: is no array"),
        (np.where(ROWS[7, 2] == ROWS, np.nan, ROWS), {}, "given as source: row 7 holds NaN"),
        (np.ma.masked_greater(ROWS, 2), {}, "masked"),
        ([[1.0, 2.0], [3.0]] * 30, {}, "rows of one length"),
        (NAMES, {}, "holds text"),
        (None, {}, "is no array"),
        (FRAME.assign(label=[1, "a"] * 30), {}, "Arrow cannot hold"),
    ],
)
def test_bad_data_is_named_and_nothing_is_kept(source, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(source, tmp_path / "run", **options, **QUICK)
    assert not (tmp_path / "run/model.npz").exists()


@pytest.mark.slow
def test_workers_train_on_a_frame(codes, tmp_path):
    assert_holds(train(FRAME, tmp_path, workers=1, **QUICK), codes, NAMES, KINDS)
