"""Tables that their own libraries write give the rows that were left in them."""

import gzip
import json
import shutil
import struct
import sys
import zlib

import datasets
import deltalake
import fsspec
import numpy as np
import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyroaring import BitMap64

from hch_core.errors import InputError, ResourceError
from hch_storage.sources.opening import open_source
from hch_storage.sources.read_options import ReadOptions
from hch_storage.tables.columns import read_all

IDS = [f"doc-{row}" for row in range(30)]
MAPPED = {"delta.columnMapping.mode": "name"}
MARKED = {"delta.enableDeletionVectors": "true"}


@pytest.fixture
def table(rows):
    return pa.table({"id": IDS, "e": rows.tolist(), "day": np.repeat([1, 2], 15)})


@pytest.fixture
def iceberg(tmp_path):
    def create(table, **properties):
        catalog = SqlCatalog("local", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri())
        catalog.create_namespace("lake")
        return catalog.create_table("lake.rows", table.schema, properties=properties)

    return create


def by_id(table):
    ids = read_all(table.ids).tolist()
    assert len(set(ids)) == len(ids)
    return dict(zip(ids, read_all(table.vectors).tolist(), strict=True))


def expected(table):
    return dict(zip(table["id"].to_pylist(), table["e"].to_pylist(), strict=True))


@pytest.mark.parametrize("inside", ["", "**/*.parquet", "../*/**/*.parquet"])
@pytest.mark.parametrize("features", [None, MAPPED, MARKED])
def test_a_delta_table_gives_its_live_rows(tmp_path, table, features, inside):
    root = tmp_path / "version=2 b"
    deltalake.write_deltalake(root, table, configuration=features, partition_by=["day"])
    deltalake.write_deltalake(root, table[1:], mode="overwrite")
    assert by_id(open_source(root / inside).rows) == expected(table[1:])


@pytest.mark.parametrize("features", [None, MAPPED, MARKED])
def test_a_delta_table_is_read_from_its_checkpoint_in_the_order_of_writing(
    tmp_path, table, assert_holds, features
):
    for start in (0, 10, 20):
        deltalake.write_deltalake(tmp_path, table[start : start + 10], mode="append", configuration=features)
    assert_holds(open_source(tmp_path).rows.ids, IDS)
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    (tmp_path / "_delta_log" / f"{0:020}.json").unlink()
    assert_holds(open_source(tmp_path).rows.ids, IDS)


@pytest.mark.parametrize("features", [None, MAPPED])
def test_a_delta_table_keeps_its_fingerprint_until_it_changes(tmp_path, table, features):
    deltalake.write_deltalake(tmp_path, table, partition_by=["id"], configuration=features)
    first, second = (open_source(tmp_path, ReadOptions(id_column="id")).files[0].digest() for _ in range(2))
    deltalake.write_deltalake(tmp_path, table[:1], mode="append")
    assert first == second != open_source(tmp_path).files[0].digest()


@pytest.mark.parametrize("features", [None, MAPPED])
def test_a_delta_tables_partitions_members_and_later_columns_keep_their_values(tmp_path, table, features):
    table = table.append_column("about", [[{"tags": [{"a": 1}], "lang": name} for name in IDS]])
    table = table.append_column("place", [["a b/%c", None] * 15])
    deltalake.write_deltalake(tmp_path, table, partition_by=["day", "place"], configuration=features)
    if not features:
        deltalake.write_deltalake(
            tmp_path, table[:1].append_column("late", [[7]]), mode="append", schema_mode="merge"
        )
    read = open_source(tmp_path).files[0].file.read()
    theirs = pa.table(deltalake.DeltaTable(tmp_path).scan().read_all())
    assert sorted(read.to_pylist(), key=str) == sorted(theirs.select(read.column_names).to_pylist(), key=str)
    assert len(read) == 30 + (not features)


def test_rows_that_a_deletion_vector_marks_are_left_out(tmp_path, table):
    """deltalake writes none, so this one is written as the Delta protocol specifies."""
    deltalake.write_deltalake(tmp_path, table, configuration=MARKED)
    marks = struct.pack("<I", 1681511377) + BitMap64([0, 1, 2]).serialize()
    file = tmp_path / "marks.bin"
    file.write_bytes(struct.pack(">BI", 1, len(marks)) + marks + struct.pack(">I", zlib.crc32(marks)))
    vector = dict(
        storageType="p", pathOrInlineDv=file.as_uri(), offset=1, sizeInBytes=len(marks), cardinality=3
    )
    actions = map(json.loads, (tmp_path / f"_delta_log/{0:020}.json").read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    commit = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]
    (tmp_path / f"_delta_log/{1:020}.json").write_text("\n".join(map(json.dumps, commit)))
    assert by_id(open_source(tmp_path).rows) == expected(table[3:])


def test_one_partition_of_a_delta_table_gives_its_own_live_rows(tmp_path, table):
    deltalake.write_deltalake(tmp_path, table, partition_by=["day"])
    deltalake.DeltaTable(tmp_path).delete("id = 'doc-0'")
    assert by_id(open_source(tmp_path / "day=1").rows) == expected(table[1:15])


def test_a_tables_partitions_give_splits_and_labels_and_never_vectors(tmp_path, rows, assert_holds):
    splits = ["train"] * 20 + ["test"] * 10
    columns = dict(zip("abcde", rows.T, strict=True)) | {
        "split": splits,
        "year": [2020] * 30,
        "label": [7] * 30,
    }
    deltalake.write_deltalake(tmp_path, pa.table(columns), partition_by=["year", "split", "label"])
    source = open_source(tmp_path)
    assert_holds(source.rows.vectors, rows[:20])
    assert_holds(source.queries.vectors, rows[20:])
    assert_holds(source.rows.labels, [7] * 20)


@pytest.mark.parametrize("inside", ["", "**/*.parquet", "data/**/*.parquet"])
@pytest.mark.parametrize("hashed", ["true", "false"])
def test_an_iceberg_table_gives_its_live_rows(tmp_path, iceberg, table, hashed, inside):
    stored = iceberg(table, **{"write.object-storage.enabled": hashed})
    stored.append(table)
    stored.delete("id = 'doc-0'")
    assert by_id(open_source(tmp_path / "lake/rows" / inside).rows) == expected(table[1:])


def test_an_iceberg_table_follows_a_renamed_column(tmp_path, iceberg, table, assert_holds, rows):
    stored = iceberg(table)
    stored.append(table[:10])
    stored.update_schema().rename_column("e", "body").commit()
    stored.append(table[10:].rename_columns({"e": "body"}))
    assert_holds(open_source(tmp_path / "lake/rows", ReadOptions(key="body")).rows.vectors, rows)


def test_rival_iceberg_versions_are_settled_by_naming_one(tmp_path, iceberg, table, refusal):
    stored = iceberg(table)
    stored.append(table)
    metadata = tmp_path / "lake/rows/metadata"
    shutil.copy(next(metadata.glob("00000-*")), metadata / "00001-lost.metadata.json")
    assert "rival versions" in refusal(tmp_path / "lake/rows")
    assert by_id(open_source(stored.metadata_location).rows) == expected(table)


def test_an_iceberg_version_that_its_catalog_may_not_have_is_read_with_a_warning(
    tmp_path, iceberg, table, caplog
):
    (stored := iceberg(table)).append(table)
    open_source(stored.metadata_location)
    assert not caplog.text
    open_source(tmp_path / "lake/rows")
    assert "Only its catalog knows" in caplog.text


def test_iceberg_files_without_their_metadata_are_not_plain_parquet(tmp_path, iceberg, table, refusal):
    stored = iceberg(table, **{"write.metadata.path": (tmp_path / "elsewhere").as_uri()})
    stored.append(table)
    stored.delete("id = 'doc-0'")
    assert "metadata is elsewhere" in refusal(tmp_path / "lake/rows/data")
    assert by_id(open_source(stored.metadata_location).rows) == expected(table[1:])


def test_iceberg_metadata_may_be_gzipped(tmp_path, iceberg, table):
    (stored := iceberg(table)).append(table)
    stored.delete("id = 'doc-0'")
    for file in list(tmp_path.rglob("*.metadata.json")):
        file.with_suffix(".json.gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    assert by_id(open_source(tmp_path / "lake/rows/data").rows) == expected(table[1:])


@pytest.mark.slow
def test_tables_in_a_store_are_read_with_fsspecs_settings_and_its_faults_are_named(
    tmp_path, table, bucket, proxy, monkeypatch
):
    keys = bucket.files.key, bucket.files.secret  # deltalake must be allowed to list the whole bucket
    deltalake.write_deltalake(tmp_path, table, configuration=MARKED)
    bucket.files.put(f"{tmp_path}/", f"{bucket.url}/delta", recursive=True)
    settings = {"s3.endpoint": proxy.url, "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
    settings |= {"s3.access-key-id": keys[0], "s3.secret-access-key": keys[1]}
    catalog = SqlCatalog("remote", uri="sqlite:///:memory:", warehouse=bucket.url, **settings)
    catalog.create_namespace("lake")
    (stored := catalog.create_table("lake.rows", table.schema)).append(table)

    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")  # so that only fsspec's setting leads there
    monkeypatch.setitem(fsspec.config.conf, "s3", dict(endpoint_url=proxy.url, key=keys[0], secret=keys[1]))
    for place in (f"{bucket.url}/delta", stored.metadata_location):
        assert by_id(open_source(place).rows) == expected(table)
    for status, error, words in ((403, InputError, "permission denied"), (503, ResourceError, "be fetched")):
        proxy.recover()
        proxy.fail(status, pattern="object_store")  # deltalake's client
        with pytest.raises(error, match=words):
            open_source(f"{bucket.url}/delta")


@pytest.mark.parametrize("inside", ["", "data", "**/*.parquet"])
@pytest.mark.parametrize(
    ("mark", "message"),
    [
        ("_delta_log/0.json", "`delta` extra"),
        ("metadata/v1.metadata.json", "`iceberg` extra"),
        (".hoodie/a", "Hudi"),
    ],
)
def test_without_its_library_a_table_is_refused(tmp_path, monkeypatch, mark, message, inside):
    for module in ("deltalake", "pyiceberg.transforms"):
        monkeypatch.setitem(sys.modules, module, None)
    for name in (mark, "data/a.parquet"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    with pytest.raises(InputError, match=message):
        open_source(tmp_path / inside)


def test_a_saved_dataset_gives_its_shards_in_order(tmp_path, table, assert_holds, rows):
    datasets.Dataset(table).select(range(29, -1, -1)).save_to_disk(tmp_path, num_shards=3)
    assert_holds(open_source(tmp_path).rows.vectors, rows[::-1])


def test_saved_splits_are_rows_and_queries(tmp_path, table):
    splits = {"train": table[:20], "validation": table[20:25], "test": table[25:]}
    datasets.DatasetDict({name: datasets.Dataset(part) for name, part in splits.items()}).save_to_disk(
        tmp_path
    )
    source = open_source(tmp_path)
    assert (by_id(source.rows), by_id(source.queries)) == (expected(table[:20]), expected(table[25:]))
