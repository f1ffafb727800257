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


@pytest.mark.parametrize(
    "random", ["3f2a91c4-7db1-4c55-9e02-51a7c3e8f640", "9db41c07", "k3te9x2y", "x7gt1id4"]
)
@pytest.mark.parametrize("pattern", ["split={}/part-{}.parquet", "{}/{}.parquet", "{}-0-{}.parquet"])
@pytest.mark.parametrize("unlucky", ["train", "test"])
def test_a_random_name_never_decides_a_split(tmp_path, assert_holds, rows, pattern, random, unlucky):
    for split, part in (("train", rows[:20]), ("test", rows[20:])):
        save(tmp_path / pattern.format(split, random if split == unlucky else "0a1c22e4"), part)
    source = open_source(tmp_path / "**/*.parquet")
    assert_holds(source.rows.vectors, rows[:20])
    assert_holds(source.queries.vectors, rows[20:])


@pytest.mark.parametrize("inside", ["", "default__vector_store.json"])
def test_a_llamaindex_store_gives_its_embeddings(tmp_path, assert_holds, rows, inside):
    ids = [f"{row:03}" for row in range(30)]
    store = {
        "embedding_dict": dict(zip(ids, rows.tolist(), strict=True)),
        "metadata_dict": {ids[0]: {"id": 1}},
    }
    files = {"default__vector_store": store, "image__vector_store": {"embedding_dict": {}}, "docstore": {}}
    for name, content in files.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    table = open_source(tmp_path / inside).rows
    assert_holds(table.vectors, rows)
    assert_holds(table.ids, ids)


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


def test_a_partition_may_be_a_link_to_a_folder(tmp_path, rows, assert_holds):
    for folder, some in ((tmp_path / "lake/day=1", rows[:10]), (tmp_path / "elsewhere", rows[10:])):
        folder.mkdir(parents=True)
        np.save(folder / "0.npy", some)
    (tmp_path / "lake/day=2").symlink_to(tmp_path / "elsewhere")
    assert_holds(open_source(tmp_path / "lake").rows.vectors, rows)
