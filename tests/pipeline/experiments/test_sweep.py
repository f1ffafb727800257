import json
import shlex

import numpy as np
import pytest

from hch_core.errors import InputError
from hch_pipeline.experiments.compare import Comparison
from hch_pipeline.experiments.grid import Grid
from hch_pipeline.experiments.sweep import Sweep, _validation
from hch_pipeline.progress import Progress
from tests.processes import hch

pytestmark = pytest.mark.slow

DECADES = [0.001, 0.01, 0.1, 1, 10, 100, 1000]


@pytest.fixture
def sweep(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr("hch_pipeline.reports.publishing.drawn", lambda chart: {"svg": b""})

    def run(source, out="out", grid=("lambda=0.1,1", "beta=0,0.5")):
        options = dict(bits=16, preset="neighbors", hyper_classes=2, scheduler=scheduler)
        return Sweep.of(source, tmp_path / out, grid=grid, **options).run(Progress())

    return run


def test_the_default_grid_is_the_papers_less_what_is_fixed():
    assert Grid.of([], {}).axes == {"alpha": DECADES, "beta": DECADES, "lam": DECADES}
    assert list(Grid.of([], {"alpha": "auto"}).axes) == ["beta", "lam"]


def test_an_axis_takes_lists_and_decades_of_any_setting():
    grid = Grid.of(["alpha=auto,0.3..40,3", "block-rows=100..1e3", "init=pca,itq"], {})
    assert grid.axes == {"alpha": ["auto", 0.3, 3, 30], "block_rows": [100, 1000], "init": ["pca", "itq"]}


def test_cells_past_betas_bound_have_no_settings():
    for point, settings in Grid.of([], {"hyper_classes": 5}).cells(None):
        assert (settings is None) == (4 * point["beta"] >= point["lam"])


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        (["eta=1"], "one of: bits"),
        (["alpha"], "write it as"),
        (["beta=0..1"], "no range"),
        (["alpha=10..1"], "no range"),
        (["alpha=1,x"], "--grid alpha is 'x'"),
        (["bits=8,16"], "given twice"),
        (["lam=1", "lambda=2"], "given twice"),
        (["beta=100,1000"], "every cell is past"),
        (["candidates=5,50"], "must be below candidates"),
        (["alpha=1e-50..1e50", "beta=1e-50..1e50", "lam=1e-50..1e50"], "1,030,301 cells"),
    ],
)
def test_a_bad_grid_is_refused(typed, message):
    with pytest.raises(InputError, match=message):
        Grid.of(typed, {"bits": 32})


def test_the_test_queries_score_the_winner_and_play_no_part_in_the_choice(
    sweep, source, saved, small, tmp_path
):
    results = sweep(source)
    assert [cell["past_bound"] for cell in results["cells"]] == [False, True, False, False]
    best = max(results["cells"], key=lambda cell: cell["map"] or 0)
    assert results["best"]["settings"] == {"lam": best["lam"], "beta": best["beta"]}
    assert len(list(tmp_path.glob("out/cells/*"))) == 3 + 1
    misled = sweep(saved("false", **small | {"test_labels": small["test_labels"][::-1]}), "other")
    assert misled["cells"] == results["cells"]
    assert misled["best"]["test"]["map"] < 0.3 < results["best"]["test"]["map"]


def test_held_out_rows_are_never_among_the_stored_rows_that_are_test_queries(bench_of, digits):
    test = bench_of(train=digits["train"])
    held = _validation(test, "rows").held_out
    assert len(held) == 300
    assert not np.isin(held, test.queries().own_rows).any()


def test_a_source_with_no_rows_to_spare_is_refused(sweep, saved, small):
    with pytest.raises(InputError, match=r"too few rows.*--holdout"):
        sweep(saved(train=small["train"]))


def test_without_labels_recall_chooses_and_a_grown_grid_keeps_its_cells(sweep, saved, small, tmp_path):
    unlabelled = saved(train=small["train"], test=small["test"])
    sweep(unlabelled, grid=["whiten=0.5"])
    before = {file: file.read_bytes() for file in tmp_path.glob("out/cells/*")}
    results = sweep(unlabelled, grid=["whiten=0,0.5"])
    assert results["best"]["chosen_by"] == "recall"
    assert results["best"]["held_out"]["recall"] == max(cell["recall"] for cell in results["cells"])
    assert {file: file.read_bytes() for file in before} == before
    with pytest.raises(InputError, match="it is a sweep"):
        Comparison.of(unlabelled, tmp_path / "out").run(Progress())


def test_the_printed_command_trains_the_winner(saved, small, scheduler, tmp_path):
    source = saved("my rows", train=small["train"], train_labels=small["train_labels"])
    options = ["--grid", "lambda=1..10", "--beta", 0.5, "-c", 2, "--bits", 16, "--holdout", 100, "--json"]
    best = json.loads(
        hch("sweep", source, "--out", tmp_path / "out", *options, "--scheduler", scheduler).stdout
    )["best"]
    hch(*shlex.split(best["command"])[1:], "--scheduler", scheduler, cwd=tmp_path)
    record = json.loads(next(tmp_path.glob("runs/best/*/run.json")).read_text())
    assert record["stages"]["evaluate"]["summary"]["scores"]["map"] == pytest.approx(best["test"]["map"])
