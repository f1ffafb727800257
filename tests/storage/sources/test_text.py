import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from hch_storage.sources.opening import open_source
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.text import lines

NAN = np.nan
MATRICES = npst.arrays(
    "f8", st.tuples(st.integers(1, 8), st.integers(2, 5)), elements=st.floats(-1e300, 1e300), unique=True
).map(lambda array: np.vstack([np.full(array.shape[1], 0.5), array]))
WORDS = st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=6)


@pytest.fixture
def typed(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_text(text, encoding, newline="")
        return tmp_path / "a.csv"

    return write


@given(
    MATRICES,
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_what_pandas_writes_comes_back_exactly(scratch, assert_holds, array, marks, encoding, end, header):
    options = {"sep": marks[0], "decimal": marks[1], "encoding": encoding, "lineterminator": end}
    pd.DataFrame(array).to_csv(scratch / "a.csv", header=header, index=header and marks[0] != " ", **options)
    assert_holds(open_source(scratch / "a.csv").rows.vectors, array)


@given(
    st.lists(st.tuples(WORDS, st.sampled_from([" ", ",", "\n", '"', ";"]), WORDS).map("".join), min_size=1)
)
def test_any_text_survives_as_an_id(scratch, assert_holds, ids):
    ids = ["first", *ids, *["last"] * len(ids)]
    pd.DataFrame({"id": ids, "a": 0.5, "b": 1.5}).to_csv(scratch / "a.csv", index=False)
    assert_holds(open_source(scratch / "a.csv").rows.ids, ids)


@given(st.lists(WORDS, unique=True, max_size=8), st.booleans())
def test_word_vectors_keep_their_words(scratch, assert_holds, rows, words, counted):
    words = ["the", *words, "two words", *(f"filler_{row}" for row in range(10))]
    text = "".join(f"{word} {' '.join(map(str, row))} \n" for word, row in zip(words, rows, strict=False))
    (scratch / "a.vec.gz").write_bytes(gzip.compress((f"{len(words)} 5\n" * counted + text).encode()))
    table = open_source(scratch / "a.vec.gz").rows
    assert_holds(table.ids, words)
    assert_holds(table.vectors, rows[: len(words)])


@pytest.mark.parametrize(
    "text",
    [
        "Results, 2024\n\na,b,c\n1.5,2,-3\n\n,,\n4,5000.5,6\n\n",
        "Results,,\n,,\na,b,c\n1.5,2,-3\n4,5000.5,6\n",
        "sep=;\na;b;c;\n1,5;2;\u22123;\n4;5.000,5;6;\n",
        '"a","b","c"\n"1.5", "2", "-3"\n4,"5,000.5",6',
        "# made by hand\n# a b c\n 1.5   2 -3\n 4  5000.5  6\n",
        '"a" "b" "c"\n"1" 1.5 2 -3\n"2" 4 5000.5 6\n',
        ",a,b,c\n,1.5,2,-3\n,4,5 000.5,6\n",
        "1.5,2,-3,\n4,5.0005E+03,6,\n",
        '// exported\n{"e": [1.5, 2, -3], "id": 1}\n{"e": [4, 5000.5, 6], "id": 2}\n',
        "word 0 1 2\nup 1.5 2 -3\ndown 4 5000.5 6\n",
        "[1.5, 2, -3]\n[4, 5000.5, 6]\n",
        '{"item": {"vector": [1.5, 2, -3]}}\n\n{"item": {"vector": [4, 5000.5, 6]}}\n',
        'text,e\nhi,"[ 1.5  2.\n -3. ]"\nho,"[4. 5000.5 6.]"\n',
    ],
)
def test_titles_gaps_and_spellings_change_nothing(typed, assert_holds, text):
    assert_holds(open_source(typed(text)).rows.vectors, [[1.5, 2, -3], [4, 5000.5, 6]])


def test_empty_cells_are_nan(typed, assert_holds):
    source = open_source(typed("1.5,,NA\n#N/A,2.5,inf\n1,nan,3.5\n"))
    assert_holds(source.rows.vectors, [[1.5, NAN, NAN], [NAN, 2.5, np.inf], [1, NAN, 3.5]])


@pytest.mark.parametrize(
    ("text", "choice", "expected"),
    [
        ("a;b\n1,234;5\n", {"decimal": ","}, [[1.234, 5]]),
        ("a;b\n1,234;5\n", {"decimal": "."}, [[1234, 5]]),
        ("a;b\n1.234;5\n", {"decimal": ","}, [[1234, 5]]),
        ("0,1,2\n7,5,3\n", {"header": "yes"}, [[7, 5, 3]]),
        ("0,1,2\n7,5,3\n", {"header": "no"}, [[0, 1, 2], [7, 5, 3]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    typed, refusal, text, choice, expected, assert_holds
):
    assert f"--{next(iter(choice))}" in refusal(typed(text))
    assert_holds(open_source(typed(text), ReadOptions(**choice)).rows.vectors, expected)


def test_a_code_page_matters_only_in_ids_and_labels(typed, refusal, assert_holds):
    path = typed("id,größe,b\ncafé,1,2\n", "cp1252")
    assert "--encoding" in refusal(path)
    assert_holds(open_source(path, ReadOptions(encoding="cp1252")).rows.ids, ["café"])
    assert_holds(open_source(path, ReadOptions(id_column="none")).rows.vectors, [[1, 2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 has 2 cells"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1 has 2 cells"),
        ("a,b\n1,2\n3,4x\n5,6\n", "line 3 holds '4x'"),
        ("a,b\n1,2%\n3,4%\n", "line 2 holds '2%'"),
        ("a;b\n1,5;2\n3.25;4\n", "--decimal"),
        ("1.5,oops\n3,4\n5,6\n", "may be a header or data"),
        ("a,[1,2,3]\nb,[4,5,6]\n", "holds '[1'"),
        (",a,b\nx,1,2\ny,3,5\nTotal,4,7\n", "line 4 starts with 'Total'"),
        ("a,b\n", "no rows"),
        ("\n \n", "is empty"),
        ("Dear reader,\nthere is no data here.\n", "no numeric vectors"),
        ("3 2\nthe 0.1 0.2\nof 0.3 0.4\n", "promises 3 words"),
        ('{"e": [1, 2]}\n{"e": [3,', "line 2 is not a whole JSON value"),
        ("a,b\n1,2\n3,4\n5,\x1b[2J\n", r"\x1b[2J"),
        ("1," * 70_000 + "1\n", "the limit is 65,536"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_table_is_refused_by_line_and_cause(typed, refusal, text, message):
    assert message in refusal(typed(text))


def test_a_line_past_the_limit_is_refused(typed, refusal, monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE_CHARACTERS", 20)
    assert "line 2 is longer than the limit" in refusal(typed("1,2\n" + "3" * 50))


def test_numeric_names_over_an_index_are_a_header(typed, assert_holds):
    source = open_source(typed(",400.5,410\n0,1.5,2.5\n1,3.5,4.5\n2,5.5,6.5\n"))
    assert_holds(source.rows.vectors, np.arange(1.5, 7).reshape(3, 2))


@pytest.mark.parametrize("pixels", [False, True])
def test_a_label_column_without_a_header_is_asked_about(
    tmp_path, refusal, assert_holds, rows, classes, pixels
):
    """Beside fractions even while its first rows are of one class, and beside pixels by the table's width."""
    values = np.random.default_rng(0).integers(256, size=(30, 100)) if pixels else rows
    np.savetxt(tmp_path / "a.csv", np.c_[classes * pixels, values], "%.17g", ",")
    assert "--label-column 1" in refusal(tmp_path / "a.csv")
    assert_holds(open_source(tmp_path / "a.csv", ReadOptions(label_column="1")).rows.vectors, values)
