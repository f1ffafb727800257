"""`compact` wherever a preset goes, and what every preset's exact rescoring promises."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from hch_core import HCH, CompactIndex, InputError
from hch_pipeline import add, train
from hch_pipeline.experiments.sweep import Sweep
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.operations.score import score_run
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress
from hch_pipeline.training import open_training
from hch_storage import load_model, open_run
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location
from hch_storage.sources.read_options import ReadOptions
from tests.processes import hch_here

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trained(digits_file, tmp_path_factory):
    return train(digits_file, tmp_path_factory.mktemp("compact") / "run", preset="compact", workers=1).path


@pytest.fixture
def folder(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "run")


def test_a_resumed_training_on_two_workers_gives_the_estimators_codes(shards, tmp_path):
    request = Request.of(shards.path, tmp_path / "run", preset="compact", bits=12, workers=2)
    with open_training(CheckedRequest(request), Progress()) as training:
        for stage in ("ingest", "reduce", "cells"):
            training.run(stage)
    run = train(shards.path, tmp_path / "run", preset="compact", bits=12, workers=2)
    rows = np.load(shards.path)["vectors"]
    np.testing.assert_array_equal(run.codes, HCH(12, "compact").fit_transform(rows))


def test_search_gives_decoded_distances_and_exact_rescoring_true_ones(digits, trained):
    run, queries = open_run(trained), digits["test"]
    decoded = cdist(queries, load_model(f"{trained}/model.npz").decode(run.codes))
    np.testing.assert_allclose(run.search(queries).distances, np.sort(decoded)[:, :10], rtol=1e-4)
    np.testing.assert_array_equal(
        run.search(queries, probe=1).ids, CompactIndex(run.model, run.codes).search(queries, probe=1)[1]
    )
    exact = run.search(queries, rescore="exact", shortlist=200).distances
    np.testing.assert_allclose(exact, np.sort(cdist(queries, digits["train"]))[:, :10], rtol=1e-5)
    assert run.scores["map"] is None
    assert run.scores["recall"] > 0.99


def test_added_rows_are_found_by_a_run_that_is_opened_again(digits, folder, tmp_path):
    before = open_run(folder)
    np.save(tmp_path / "more.npy", digits["test"])
    add(Location.of(folder), str(tmp_path / "more.npy"))
    assert before.search(digits["test"], 1, rescore="exact").ids.max() < 1500
    found = open_run(folder).search(digits["test"], 1, rescore="exact")
    np.testing.assert_array_equal(found.ids[:, 0], 1500 + np.arange(len(digits["test"])))


def test_a_reader_keeps_its_version_until_that_is_removed_and_then_says_so(digits, folder, tmp_path):
    kept, fresh, warm = (open_run(folder) for _ in range(3))
    before = open_run(folder).search(digits["test"], rescore="exact")
    warm.search(digits["test"])
    np.save(tmp_path / "other.npy", digits["train"][::-1])
    train(tmp_path / "other.npy", folder, preset="compact", overwrite=True)
    np.testing.assert_array_equal(kept.search(digits["test"], rescore="exact"), before)
    train(tmp_path / "other.npy", folder, preset="compact", keep=1)
    for run in (fresh, warm):
        with pytest.raises(InputError, match="replaced or removed since it was opened"):
            run.search(digits["test"], rescore="exact")


def test_the_commands_take_it_and_those_that_need_hamming_distance_name_a_preset(
    digits_file, folder, tmp_path
):
    hch_here("search", folder, digits_file, "--probe", 2, "--out", tmp_path / "hits.npz")
    np.testing.assert_array_equal(
        np.load(tmp_path / "hits.npz")["ids"],
        open_run(folder).search(np.load(digits_file)["test"], probe=2).ids,
    )
    hch_here("encode", folder, digits_file, "--out", tmp_path / "codes.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "codes.npy"), open_run(folder).codes)
    scores = json.loads(hch_here("evaluate", folder, "--json", "--top-k", 5).stdout)
    assert (scores["map"], scores["map_at_k"], scores["search"]["exact"]["recall_at_100"]) == (None, None, 1)
    assert "Cells" in hch_here("info", folder).stdout
    hch_here("report", folder)
    assert "Cells" in (folder / "report.html").read_text()
    for command in (
        ["search", folder, digits_file, "--radius", 2],
        ["export", folder, "--out", tmp_path / "codes.faiss"],
        ["encode", folder / "model.npz", digits_file, "--out", tmp_path / "codes.copy"],
    ):
        assert "--preset neighbors" in hch_here(*command, status=2).stderr
    assert not list(tmp_path.glob("codes.[fc]*"))


def test_a_sweep_tries_numbers_of_cells_and_chooses_by_recall(digits_file, tmp_path):
    results = Sweep.of(digits_file, tmp_path / "sweep", preset="compact", bits=8, workers=1).run(Progress())
    assert [cell["cells"] for cell in results["cells"]] == [4, 16, 64, 256]
    assert results["best"]["chosen_by"] == "recall"
    assert results["best"]["held_out"]["recall"] == max(cell["recall"] for cell in results["cells"])


def test_under_cosine_zero_rows_are_nobodys_neighbours(digits, tmp_path):
    rng = np.random.default_rng(0)  # in many dimensions, a unit row is nearer to 0 than to any other
    rows = rng.standard_normal((900, 60)) @ rng.standard_normal((60, 80))
    rows[::75] = 0
    pd.DataFrame(rows).add_prefix("f").to_parquet(tmp_path / "rows.parquet")
    run = train(tmp_path / "rows.parquet", tmp_path / "run", preset="neighbors", metric="cosine", workers=1)
    kept = np.flatnonzero(rows.any(axis=1))
    truth = kept[cdist(rows[kept], rows[kept], "cosine").argsort(axis=1)[:, 1:11]]
    found = run.search(rows[kept], 101).ids
    assert run.scores["recall"] == pytest.approx(np.mean(list(map(np.isin, truth, found))), abs=0.002)
    assert run.scores["recall_queries"] == len(kept)
    reversed_columns = pd.read_parquet(tmp_path / "rows.parquet").iloc[kept, ::-1]
    np.testing.assert_array_equal(run.search(reversed_columns, 101).ids, found)


def test_a_short_shortlist_leaves_the_plain_recall_alone_and_top_k_is_scored(digits_run):
    scores = score_run(open_reader(Location.of(digits_run)), None, None, ReadOptions(), 20, True, top_k=1500)
    assert (
        scores["search"]["hamming"]["recall_at_100"]
        == scores["recall"]
        > scores["search"]["exact"]["recall_at_100"]
    )
    assert scores["map_at_k"] == pytest.approx(scores["map"])
