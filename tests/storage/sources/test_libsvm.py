"""libsvm text gives what scikit-learn wrote into it."""

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from hch_storage.sources.opening import open_source
from hch_storage.sources.read_options import ReadOptions


@pytest.fixture
def sparse(rows):
    return np.where(rows > 0, rows.round(3), 0)


@pytest.mark.parametrize("more", [{}, {"comment": "a, b", "query_id": np.arange(30)}])
@pytest.mark.parametrize("zero_based", [False, True])
def test_features_are_the_vectors(tmp_path, assert_holds, sparse, classes, zero_based, more):
    sparse[:2] = 0
    dump_svmlight_file(sparse, classes - 1, str(tmp_path / "a"), zero_based=zero_based, **more)
    table = open_source(tmp_path / "a").rows
    assert_holds(table.vectors, sparse)
    assert_holds(table.labels, classes - 1)


def test_files_that_lack_their_first_or_last_features_are_lined_up(tmp_path, assert_holds, sparse, classes):
    sparse[:10, 0] = sparse[10:, -1] = 0
    for name, start in (("train_1.svm", 0), ("train_2.svm", 10), ("test.svm", 20)):
        dump_svmlight_file(sparse[start : start + 10], classes[start : start + 10], str(tmp_path / name))
    source = open_source(tmp_path)
    assert_holds(source.rows.vectors, sparse[:20])
    assert_holds(source.queries.vectors, sparse[20:])


@pytest.mark.parametrize("line", ["1 1:2 3", "1 1:2 2:", "1 1:2 1:3", "1 2:x", "1,2 1:5", "1:5", "Total"])
def test_a_faulty_line_is_named(tmp_path, refusal, line):
    (tmp_path / "a.txt").write_text(f"+1 1:2 2:3\n-1 2:4\n{line}\n")
    assert "line 3" in refusal(tmp_path / "a.txt")


def test_rows_of_several_labels_are_read_without_them(tmp_path, assert_holds):
    (tmp_path / "a.txt").write_text("1,2 1:2 3:3 # one\n 2:4 1:1\n")
    table = open_source(tmp_path / "a.txt", ReadOptions(label_column="none")).rows
    assert_holds(table.vectors, [[2, 0, 3], [1, 4, 0]])
