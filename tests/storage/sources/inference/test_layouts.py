import numpy as np
import pytest
import scipy.io

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.description import describe
from hch_storage.sources.opening import open_labels, open_source
from hch_storage.sources.read_options import ReadOptions


@pytest.fixture
def saved(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "a.npz", **arrays)
        return tmp_path / "a.npz"

    return save


@pytest.mark.parametrize(
    "names",
    [
        "train train_labels test test_labels",
        "traindata traingnd testdata testgnd",
        "train_features train_labels test_features test_labels",
        "x_train y_train x_test y_test",
        "Xtrain Ytrain Xtest Ytest",
        "data labels queries query_labels",
    ],
)
@pytest.mark.parametrize("in_columns", [False, True])
def test_the_usual_names_give_the_split(tmp_path, assert_holds, rows, classes, names, in_columns):
    arrays = [rows[:20], np.eye(3)[classes[:20]], rows[20:], np.eye(3)[classes[20:]]]
    arrays = [array.T for array in arrays] if in_columns else arrays
    scipy.io.savemat(tmp_path / "a.mat", dict(zip(names.split(), arrays, strict=True)))
    source = open_source(tmp_path / "a.mat")
    for table, span in ((source.rows, slice(20)), (source.queries, slice(20, 30))):
        assert_holds(table.vectors, rows[span])
        assert_holds(table.labels, classes[span])


def test_the_place_layout_holds_out_twenty_per_class(saved, rows, classes):
    assert open_source(saved(pca_feats=rows, labels=classes[None])).holdout_per_class == 20


def test_one_hot_queries_stay_a_matrix_beside_multi_label_rows(saved, assert_holds, rows):
    several, single = rows > 0, np.eye(5)
    source = open_source(saved(train=rows, train_labels=several, test=rows[:5], test_labels=single))
    assert_holds(source.rows.labels, several)
    assert_holds(source.queries.labels, single > 0)


def test_several_candidates_are_listed_and_a_key_chooses(saved, refusal, assert_holds, rows):
    path = saved(image=rows[:, :2], vectors=rows, labels=np.arange(30))
    assert "image (30, 2), vectors (30, 5). Choose one with --key" in refusal(path)
    source = open_source(path, ReadOptions(key="vectors", label_column="none"))
    assert_holds(source.rows.vectors, rows)
    assert describe(source).endswith("30 rows x 5 columns, float64, no labels; set aside: image, labels")


def test_a_chosen_label_array_brings_its_test_twin(saved, assert_holds, rows, classes):
    path = saved(train=rows, test=rows[:3], train_coarse=classes, test_coarse=classes[:3])
    assert_holds(open_source(path, ReadOptions(label_column="train_coarse")).queries.labels, classes[:3])


def test_samples_in_columns_can_be_declared(saved, assert_holds, rows):
    assert_holds(open_source(saved(X=rows.T), ReadOptions(samples_in="columns")).rows.vectors, rows)


def test_ids_past_int64_are_kept_as_text(saved, assert_holds, rows):
    source = open_source(saved(X=rows[:2], ids=np.array([2**63 + 1, 5], "u8")))
    assert_holds(source.rows.ids, ["9223372036854775809", "5"])


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ({"labels": np.arange(7)}, "has 7 entries for 30 vectors"),
        ({"labels": np.r_[np.ones(29), np.nan]}, "row 29 has no value"),
        ({"labels": np.full((30, 2), 3)}, "no matrix of 0 and 1"),
        ({"labels": np.ones(30, object)}, "pickle"),
        ({"labels": np.ones(30), "y": np.ones(30)}, "several arrays could be the labels"),
        ({"ids": np.arange(30) / 2}, "whole number or text"),
        ({"test": np.ones((2, 4))}, "has 4 columns"),
        ({"test": np.ones((2, 5)), "neighbors": np.ones((3, 2))}, "3 rows for 2 queries"),
        ({"test": np.ones((2, 5)), "neighbors": np.full((2, 2), 30)}, "names row 30"),
    ],
)
def test_parts_that_disagree_are_refused(saved, refusal, rows, others, message):
    assert message in refusal(saved(train=rows, **others))


@pytest.mark.parametrize("form", [np.ravel, np.vstack, np.atleast_2d, lambda labels: np.eye(3)[labels]])
def test_label_files_of_any_form_give_class_numbers(tmp_path, assert_holds, classes, form):
    np.save(tmp_path / "a.npy", form(classes))
    np.savetxt(tmp_path / "a.txt", form(classes))
    np.savetxt(tmp_path / "a.csv", form(classes), fmt="%d", delimiter=",")
    for name in ("a.npy", "a.txt", "a.csv"):
        labels = open_labels(tmp_path / name)
        assert_holds(labels, classes)
        assert labels.dtype == np.int64


def test_the_row_count_turns_a_label_matrix_upright(tmp_path, assert_holds, rows):
    np.save(tmp_path / "a.npy", np.sign(rows.T))
    assert_holds(open_labels(tmp_path / "a.npy", rows=30), rows > 0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("card lost\ntop up\nfee, odd\n", ["card lost", "top up", "fee, odd"]),
        ("class 1\nclass 2\nclass 1\n", ["class 1", "class 2", "class 1"]),
        ("label\ncat\ndog\n", ["cat", "dog"]),
        ("digit\n3\n1\n", [3, 1]),
        ("file,label\na.png,cat\nb.png,dog\n", ["cat", "dog"]),
        (",0\n0,7\n1,5\n2,7\n3,1\n", [7, 5, 7, 1]),
    ],
)
def test_text_labels_are_read_as_written(tmp_path, assert_holds, text, expected):
    (tmp_path / "a.txt").write_text(text)
    assert_holds(open_labels(tmp_path / "a.txt"), expected)


def test_a_label_file_with_two_candidates_asks(saved, classes):
    with pytest.raises(InputError, match=r"coarse \(30,\), fine \(30,\).*--label-column"):
        open_labels(saved(coarse=classes, fine=classes))


def test_vectors_that_are_named_like_ids_are_set_aside(tmp_path):
    rows = np.random.default_rng(0).random((30, 4))
    np.savez(tmp_path / "set.npz", train=rows, words=rows[:7])
    source = open_source(Location.of(tmp_path / "set.npz"), ReadOptions())
    assert (source.rows.vectors.shape, source.rows.ids) == ((30, 4), None)
