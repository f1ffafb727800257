"""Every file of a folder is read once, or reported."""

import json

import numpy as np
import pandas as pd
import pytest

from hch_storage.sources.description import describe
from hch_storage.sources.opening import open_source
from hch_storage.sources.read_options import ReadOptions

IDS = [f"photo {row}, left" for row in range(30)]


def save(path, vectors):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, vectors)
    elif path.suffix == ".parquet":
        pd.DataFrame({"e": vectors.tolist()}).to_parquet(path)
    elif path.suffix == ".json":
        path.write_text("\n".join(json.dumps({"e": vector}) for vector in vectors.tolist()))
    else:
        np.savetxt(path, vectors, delimiter=",")


@pytest.mark.parametrize("word", ["id", "gt", "label", "names", "te", "y"])
@pytest.mark.parametrize("pattern", ["wiki_{}.npy", "{}.csv", "{}/0.parquet", "lang={}/0.parquet", "{}.json"])
def test_a_shard_is_read_whatever_word_is_in_its_name(tmp_path, assert_holds, rows, pattern, word):
    for name, part in zip(("de", word, "zh"), np.split(rows, 3), strict=True):
        save(tmp_path / pattern.format(name), part)
    source = open_source(tmp_path / "**" / f"*.{pattern.partition('.')[2]}")
    assert_holds(source.rows.vectors, rows)
    assert len(source.files) == 3


def test_a_label_matrix_as_wide_as_the_vectors_is_no_shard(tmp_path, assert_holds, rows, classes):
    save(tmp_path / "x.npy", rows)
    save(tmp_path / "y.npy", np.eye(5)[classes])
    assert_holds(open_source(tmp_path).rows.labels, classes)


def test_files_that_are_not_needed_are_reported(tmp_path, rows):
    np.savez(tmp_path / "a.npz", X=rows, ids=np.arange(30))
    for name in ("ids.txt", "gt.txt", "config.json"):
        (tmp_path / name).write_text("1")
    assert describe(open_source(tmp_path)).endswith("ignored: config.json, gt.txt, ids.txt")


def test_shards_with_words_in_their_names_outrank_a_stray_table(tmp_path, assert_holds, rows):
    save(tmp_path / "words_0.npy", rows)
    save(tmp_path / "stats.csv", rows[:2])
    assert_holds(open_source(tmp_path).rows.vectors, rows)


@pytest.mark.parametrize("inside", ["", "**/*.parquet"])
def test_hive_partitions_give_labels_and_never_vectors(tmp_path, assert_holds, rows, inside):
    labels, years = np.repeat(["a b", "c/d", "e"], 10), np.repeat([2020, 2021], 15)
    frame = pd.DataFrame(rows, columns=list("vwxyz")).assign(label=labels, year=years)
    frame.to_parquet(tmp_path, partition_cols=["label", "year"])
    table = open_source(tmp_path / inside).rows
    assert_holds(table.vectors, rows)
    assert_holds(table.labels, labels)
    assert_holds(open_source(tmp_path / inside, ReadOptions(label_column="year")).rows.labels, years)


def commit(table, number, **actions):
    (table / "_delta_log").mkdir(exist_ok=True)
    lines = (json.dumps({action: file}) for action, file in actions.items())
    (table / "_delta_log" / f"{number:020}.json").write_text("\n".join(lines))


@pytest.mark.parametrize("inside", ["", "**/*.parquet", "day=1"])
def test_a_delta_table_gives_its_live_rows(tmp_path, assert_holds, rows, inside):
    for name, vectors in (("old", -rows), ("new one", rows), ("uncommitted", 2 * rows)):
        save(tmp_path / "day=1" / f"{name}.parquet", vectors)
    commit(tmp_path, 0, add={"path": "day=1/old.parquet"})
    commit(tmp_path, 1, remove={"path": "day=1/old.parquet"}, add={"path": "day=1/new%20one.parquet"})
    source = open_source(tmp_path / inside)
    assert_holds(source.rows.vectors, rows)
    assert "old.parquet" in describe(source).partition("ignored")[2]


@pytest.mark.parametrize(("number", "more"), [(10, {}), (0, {"deletionVector": {"cardinality": 1}})])
def test_a_delta_table_that_its_commits_do_not_settle_is_refused(tmp_path, refusal, rows, number, more):
    save(tmp_path / "a.parquet", rows)
    commit(tmp_path, number, add={"path": "a.parquet"} | more)
    assert "Delta Lake" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("mark", "name"), [("data/.hoodie", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_other_versioned_tables_are_refused(tmp_path, refusal, rows, mark, name):
    save(tmp_path / "data" / "a.parquet", rows)
    (tmp_path / mark).parent.mkdir(exist_ok=True)
    (tmp_path / mark).touch()
    assert name in refusal(tmp_path / "data")


def test_images_and_their_captions_are_not_joined(tmp_path, refusal, rows):
    save(tmp_path / "img_emb_0.npy", rows)
    save(tmp_path / "text_emb_0.npy", -rows)
    assert "the images and the texts of the same items" in refusal(tmp_path)


def test_a_file_for_each_item_gives_its_name_as_the_id(tmp_path, assert_holds, rows):
    names = ["cat_1", "id_card", "label_maker", "v1.2"]
    for name, row in zip(names, rows, strict=False):
        save(tmp_path / f"{name}.npy", row)
    table = open_source(tmp_path).rows
    assert_holds(table.vectors, rows[:4])
    assert_holds(table.ids, names)


NAME_FILES = {
    "filenames.npy": lambda path: np.save(path, IDS),
    "paths.txt": lambda path: path.write_text("\n".join(IDS)),
    "metadata.tsv": lambda path: path.write_text("\n".join(IDS)),
    "ids.json": lambda path: path.write_text(json.dumps(IDS)),
    "metadata.parquet": lambda path: pd.DataFrame({"caption": "a", "image_path": IDS}).to_parquet(path),
}


@pytest.mark.parametrize("name", NAME_FILES)
@pytest.mark.parametrize("shard", ["embeddings.npy", "tensors.tsv"])
def test_a_file_of_names_gives_the_ids(tmp_path, assert_holds, rows, name, shard):
    save(tmp_path / shard, rows)
    NAME_FILES[name](tmp_path / name)
    table = open_source(tmp_path).rows
    assert_holds(table.vectors, rows)
    assert_holds(table.ids, IDS)
