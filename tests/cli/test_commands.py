import csv
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import faiss
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save_file

from hch_storage import open_run
from tests.processes import BIN, hch_here

pytestmark = pytest.mark.slow

WORDS = ["=SUM(A1)", "\x1b[2Jclear", "tab\tand\\slash", "naïve", "[red]x[/red]", "007"]


@pytest.fixture(scope="module")
def queries(digits, tmp_path_factory):
    path = tmp_path_factory.mktemp("queries") / "queries.npy"
    np.save(path, digits["test"])
    return path


@pytest.fixture(scope="module")
def words(digits, tmp_path_factory):
    """A run of rows with awkward ids, and a file of the first few of them."""
    folder = tmp_path_factory.mktemp("words")
    ids = [*WORDS, *(f"word{number}" for number in range(200))]
    table = pd.DataFrame({"id": ids, "embedding": list(digits["train"][: len(ids)])})
    table.to_parquet(folder / "rows.parquet")
    table[: len(WORDS)].to_parquet(folder / "some.parquet")
    hch_here("train", folder / "rows.parquet", "--out", folder / "run", "--bits", 12)
    return folder / "run", folder / "some.parquet"


def imported(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hch_cli", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}


def test_light_commands_import_nothing_heavy(digits_run, queries, tmp_path):
    assert not imported("--help") & {"numpy", "numba", "fsspec"}
    heavy = {"dask", "distributed", "prefect", "matplotlib", "sklearn"}
    assert not imported("train", queries, "--out", tmp_path / "run", "--preset", "neighbors") & heavy
    assert not imported("search", digits_run, queries) & heavy
    assert not imported("encode", digits_run, queries, "--out", tmp_path / "codes.npy") & heavy


def test_an_ingested_store_trains_to_the_same_codes_and_ends_in_a_summary(digits_file, digits_run, tmp_path):
    assert "hch train" in hch_here("ingest", digits_file, "--out", tmp_path / "store").stdout
    assert "no model" in hch_here("evaluate", tmp_path / "store", status=2).stderr
    summary = hch_here("train", tmp_path / "store", "--out", tmp_path / "run").stdout
    np.testing.assert_array_equal(open_run(tmp_path / "run").codes, open_run(digits_run).codes)
    for part in (
        "Decision feature",
        "Hyper-classes",
        "alternate",
        "Bytes a row",
        "Neighbour recall",
        "hch evaluate",
    ):
        assert part in summary
    assert f"{open_run(digits_run).scores['map']:.4f}" in summary


def test_a_terminal_gets_progress_bars(tmp_path):
    reader, writer = pty.openpty()
    command = [BIN / "hch", "train", "digits", "--out", tmp_path]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=writer, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(writer)
        shown = b""
        with os.fdopen(reader, "rb", buffering=0) as terminal, suppress(OSError):
            while block := terminal.read(4096):
                shown += block
    assert "━" in shown.decode()
    assert b"started" not in shown


def test_the_same_rows_give_the_same_codes_in_every_format(digits, digits_run, tmp_path):
    rows = digits["test"] / np.float32(3)
    pd.DataFrame(rows).add_prefix("f").to_csv(tmp_path / "rows.csv", sep=";", decimal=",")
    pd.DataFrame({"embedding": list(rows)}).to_json(tmp_path / "rows.jsonl", orient="records", lines=True)
    save_file({"embeddings": rows}, tmp_path / "rows.safetensors")
    for path in list(tmp_path.iterdir()):
        hch_here("encode", digits_run, path, "--out", tmp_path / "codes.npy")
        np.testing.assert_array_equal(
            np.load(tmp_path / "codes.npy"), open_run(digits_run).model.encode(rows)
        )


def test_columns_in_another_order_are_matched_by_name(digits, tmp_path):
    table = pd.DataFrame(digits["train"][:50] + 0.5).add_prefix("f")
    table.to_csv(tmp_path / "rows.csv", index=False)
    table[table.columns[::-1]].to_csv(tmp_path / "turned.csv", index=False)
    hch_here("train", tmp_path / "rows.csv", "--out", tmp_path / "run")
    hits = [
        hch_here("search", tmp_path / "run", tmp_path / name).stdout for name in ("rows.csv", "turned.csv")
    ]
    assert hits[0] == hits[1]
    hch_here("add", tmp_path / "run", tmp_path / "turned.csv")
    np.testing.assert_array_equal(*np.split(open_run(tmp_path / "run").codes, 2))


def test_an_exported_model_encodes_alone_and_skipped_rows_keep_their_ids(digits, digits_run, tmp_path):
    rows = digits["train"][:5].copy()
    rows[1, 2] = np.nan
    np.save(tmp_path / "rows.npy", rows)
    hch_here("export", digits_run, "--format", "model", "--out", tmp_path / "model.npz")
    command = ("encode", tmp_path / "model.npz", tmp_path / "rows.npy", "--out", tmp_path / "codes.npy")
    assert "row 1 holds NaN. Remove it, or pass --skip-invalid." in hch_here(*command, status=2).stderr
    assert "skipped 1 row" in hch_here(*command, "--skip-invalid").stderr
    assert np.load(tmp_path / "codes.npy.ids.npy").tolist() == [0, 2, 3, 4]
    np.testing.assert_array_equal(np.load(tmp_path / "codes.npy"), open_run(digits_run).codes[[0, 2, 3, 4]])


def test_faiss_searches_the_exported_index_to_the_same_distances(digits_run, queries, tmp_path):
    hch_here("export", digits_run, "--out", tmp_path / "codes.faiss")
    hch_here("encode", digits_run, queries, "--out", tmp_path / "codes.npy")
    hch_here("search", digits_run, queries, "-k", 7, "--out", tmp_path / "hits.npz")
    expected = faiss.read_index_binary(str(tmp_path / "codes.faiss")).search(
        np.load(tmp_path / "codes.npy"), 7
    )[0]
    np.testing.assert_array_equal(np.load(tmp_path / "hits.npz")["distances"], expected)


def test_exports_carry_the_bits_and_the_ids(words, tmp_path):
    run = open_run(words[0])
    bits = np.unpackbits(run.codes, axis=1, count=12, bitorder="little")
    hch_here("export", words[0], "--out", tmp_path / "codes.parquet", "--bit-order", "big")
    table = pd.read_parquet(tmp_path / "codes.parquet")
    assert table["id"].tolist()[: len(WORDS)] == WORDS
    assert table["code"].tolist() == [row.tobytes() for row in np.packbits(bits, axis=1)]
    hch_here("export", words[0], "--out", tmp_path / "codes.copy")
    lines = [line.split("\t") for line in (tmp_path / "codes.copy").read_text().splitlines()]
    assert lines[2][0] == r"tab\tand\\slash"
    assert [code for _, code in lines] == ["".join(map(str, row)) for row in bits]


def test_users_ids_come_back_as_text_everywhere(words, tmp_path):
    command = ("search", *words, "-k", 1, "--rescore", "exact")
    printed = hch_here(*command).stdout
    assert "\x1b" not in printed
    assert r"\x1b[2Jclear" in printed
    assert "[red]x[/red]" in printed
    for name in ("hits.npz", "hits.jsonl", "hits.parquet", "hits.csv"):
        hch_here(*command, "--out", tmp_path / name)
    assert np.load(tmp_path / "hits.npz")["ids"][:, 0].tolist() == WORDS
    assert [json.loads(line)["id"] for line in (tmp_path / "hits.jsonl").read_text().splitlines()] == WORDS
    assert pd.read_parquet(tmp_path / "hits.parquet")["query"].tolist() == WORDS
    with (tmp_path / "hits.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)] == ["'=SUM(A1)", *WORDS[1:]]


def test_radius_search_writes_each_querys_ball(digits, digits_run, queries, tmp_path):
    run = open_run(digits_run)
    inside = np.bitwise_count(run.model.encode(digits["test"])[:, None] ^ run.codes).sum(axis=2) <= 2
    hch_here("search", digits_run, queries, "--radius", 2, "--out", tmp_path / "hits.npz")
    hch_here("search", digits_run, queries, "--radius", 2, "-k", 3, "--out", tmp_path / "few.npz")
    np.testing.assert_array_equal(np.diff(np.load(tmp_path / "hits.npz")["offsets"]), inside.sum(axis=1))
    np.testing.assert_array_equal(
        np.diff(np.load(tmp_path / "few.npz")["offsets"]), inside.sum(axis=1).clip(max=3)
    )


def test_added_rows_are_searched_and_scored_and_bad_ones_add_nothing(digits, own_run, queries, tmp_path):
    np.save(tmp_path / "bad.npy", np.vstack([digits["test"], np.full(64, np.nan)]))
    before = sorted(own_run.rglob("*"))
    assert "row 297 holds NaN" in hch_here("add", own_run, tmp_path / "bad.npy", status=2).stderr
    assert sorted(own_run.rglob("*")) == before
    hch_here("add", own_run, queries)
    run = open_run(own_run)
    np.testing.assert_array_equal(
        run.search(digits["test"], 1, rescore="exact").ids[:, 0], 1500 + np.arange(297)
    )
    scores = json.loads(hch_here("evaluate", own_run, "--json").stdout)
    assert (scores["rows"], scores["labelled_rows"], scores["map"]) == (1797, 1500, run.scores["map"])
    assert scores["search"]["exact"]["recall_at_10"] > 0.99


def test_rows_without_ids_are_not_added_to_rows_with_them(words, queries):
    assert "has no ids" in hch_here("add", words[0], queries, status=2).stderr


def test_evaluate_gives_trainings_scores_and_those_of_rescoring(digits_run, digits_file):
    scores = json.loads(hch_here("evaluate", digits_run, "--json").stdout)
    assert json.loads(hch_here("evaluate", digits_run, "--json", "--queries", digits_file).stdout) == scores
    ways = scores.pop("search")
    assert scores == open_run(digits_run).scores
    assert scores["recall"] == ways["hamming"]["recall_at_100"] < ways["exact"]["recall_at_10"]


def flipped(data):
    return data[:100] + bytes([data[100] ^ 1]) + data[101:]


@pytest.mark.parametrize(
    ("part", "harm", "command"),
    [
        ("*/codes/*/c.0.0", None, ["search", "digits"]),
        ("*/codes/*/c.0.0", flipped, ["export", "--out", "codes.npy"]),
        ("*/model.npz", flipped, ["encode", "digits", "--out", "codes.npy"]),
        ("*/model.npz", lambda data: b"", ["add", "digits"]),
        ("fragments/*/vectors/c.0.0", flipped, ["search", "digits", "--rescore", "exact"]),
        ("fragments/*/vectors/c.0.0", None, ["train", "--out", "other"]),
        ("fragments/*/labels/c.0", lambda data: data[:-9], ["evaluate"]),
        ("fragments/*.bin", flipped, ["info"]),
        ("*/records/*.json", lambda data: data.replace(b"1500", b"1400"), ["info"]),
        ("versions/1.json", lambda data: data.replace(b"1500", b"1400"), ["info"]),
        ("codes.zarr/c.0.0", None, ["verify"]),
    ],
)
def test_damage_is_named_by_whoever_reads_it(own_run, tmp_path, part, harm, command):
    part = str(next(own_run.glob(part)).relative_to(own_run))
    data = (own_run / part).read_bytes()
    (own_run / part).unlink()
    if harm:
        (own_run / part).write_bytes(harm(data))
    assert part in hch_here(command[0], own_run, *command[1:], status=2, cwd=tmp_path).stderr
    assert part in hch_here("verify", own_run, status=2).stderr
    assert not (tmp_path / "codes.npy").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["train", "absent.npy", "--out", "new"], "absent.npy"),
        (["train", "digits", "--out", "new", "--beta", "1"], "lambda / (c - 1) = 0.3"),
        (["train", "digits", "--out", "new", "--holdout", "1790"], "at most 1,787"),
        (["train", "digits", "--out", "new", "--memory-limit", "lots"], "such as 2GiB"),
        (["search", "absent", "digits"], "absent: no such folder"),
        (["search", "run", "digits", "--out", "hits.xls"], ".npz, .csv"),
        (["export", "run", "--out", "run/model.npz"], "would overwrite"),
    ],
)
def test_bad_input_ends_in_status_2_and_one_message(own_run, command, message):
    done = hch_here(*command, status=2, cwd=own_run.parent)
    assert message in done.stderr.splitlines()[-1]
    assert done.stdout == ""
    assert [path.name for path in own_run.parent.iterdir()] == ["run"]
