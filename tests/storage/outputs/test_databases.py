"""The exports in the databases that they are for. Each must give the distances that HCH gives."""

import apsw
import numpy as np
import pyarrow.parquet
import pytest
import sqlite_vec

from hch_pipeline import train
from hch_pipeline.operations.encode import encode_file, export_run
from hch_storage.sources.read_options import AUTOMATIC
from tests.postgres import postgres

QUERIES = 20


@pytest.fixture(params=[64, 20], ids="{} bits".format)
def exported(request, digits, tmp_path, monkeypatch):
    """A run, its exports in the working directory, and each query's distance to each id."""
    monkeypatch.chdir(tmp_path)
    np.save("queries.npy", queries := digits["test"][:QUERIES])
    run = train(digits["train"], "run", ids=np.arange(1500) * 3 + 1, preset="neighbors", bits=request.param)
    for ending in ("copy", "parquet"):
        export_run("run", f"codes.{ending}", None, "little")
        encode_file("run", "queries.npy", f"queries.{ending}", None, "little", AUTOMATIC)
    distances, ids = run.search(queries, len(run))
    return request.param, [dict(zip(*pair, strict=True)) for pair in zip(ids, distances, strict=True)]


@pytest.mark.slow
def test_pgvector_gives_the_same_distances_by_a_scan_and_by_its_hnsw_index(exported):
    bits, expected = exported
    with postgres() as psql:
        psql(f"""
            CREATE EXTENSION vector;
            CREATE TABLE items (id bigint, code bit({bits}));
            CREATE TABLE queries (LIKE items);
            \\copy items FROM 'codes.copy'
            \\copy queries FROM 'queries.copy'
            CREATE INDEX items_hnsw ON items USING hnsw (code bit_hamming_ops);
        """)
        every = np.int64(psql("SELECT q.id, i.id, q.code <~> i.code FROM queries q, items i"))
        nearest = """
            SELECT q.id, hit.* FROM queries q, LATERAL
            (SELECT id, code <~> q.code FROM items ORDER BY code <~> q.code LIMIT 10) hit
        """
        settings = "SET enable_seqscan = off; SET hnsw.ef_search = 400;"
        assert "items_hnsw" in str(psql(f"{settings} EXPLAIN {nearest}"))
        indexed = np.int64(psql(settings + nearest))
    assert len(every) == QUERIES * 1500
    assert all(expected[query][name] == distance for query, name, distance in (*every, *indexed))
    for query, distances in enumerate(expected):
        assert indexed[indexed[:, 0] == query, 2].tolist() == sorted(distances.values())[:10]


def test_sqlite_vec_gives_the_same_distances(exported):
    bits, expected = exported
    database = apsw.Connection(":memory:")  # many builds of Python's own sqlite3 load no extensions
    database.enable_load_extension(True)
    database.load_extension(sqlite_vec.loadable_path())
    database.execute(f"CREATE VIRTUAL TABLE items USING vec0(code bit[{-(-bits // 8) * 8}])")
    rows = pyarrow.parquet.read_table("codes.parquet").to_pylist()
    database.executemany("INSERT INTO items (rowid, code) VALUES (:id, vec_bit(:code))", rows)
    for query in pyarrow.parquet.read_table("queries.parquet").to_pylist():
        found = database.execute(
            "SELECT rowid, distance FROM items WHERE code MATCH vec_bit(:code) AND k = 1500", query
        )
        assert dict(found) == expected[query["id"]]
