import csv
import json
import signal
import statistics

import numpy as np
import pytest

from hch_core.arrays import unit
from hch_core.baselines import BASELINES
from hch_core.errors import InputError
from hch_core.metrics import mean_average_precision
from hch_core.settings import PRESETS
from hch_pipeline import train
from hch_pipeline.experiments.compare import Comparison
from hch_pipeline.progress import Progress
from hch_storage.objects.claim import claim
from hch_storage.objects.location import Location
from tests.processes import hch, running, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def compare(scheduler, source, out, monkeypatch):
    """Figures are slow to draw, and have tests of their own."""
    monkeypatch.setattr("hch_pipeline.reports.publishing.drawn", lambda chart: {"svg": b""})

    def run(source=source, **options):
        options = dict(methods="lsh", bits="16", seeds=1, scheduler=scheduler) | options
        return Comparison.of(source, out, **options).run(Progress())

    return run


def cell_files(out):
    return {file: file.read_bytes() for file in out.glob("cells/*.json")}


def everything(out):
    return {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}


def test_hch_scores_as_hch_train_does_with_the_mean_and_spread_of_its_seeds(
    compare, source, scheduler, tmp_path
):
    (entry,) = compare(methods="semantic:hyper-classes=3:lambda=2", seeds=2, metric="cosine")["cells"]
    options = dict(bits=16, hyper_classes=3, lam=2, scheduler=scheduler)
    runs = [train(source, tmp_path / f"run-{seed}", seed=seed, **options).scores for seed in range(2)]
    for measure in ("map", "precision_radius_2", "recall"):
        assert entry[measure] == pytest.approx(statistics.mean(run[measure] for run in runs))
        assert entry[f"{measure}_std"] == pytest.approx(statistics.stdev(run[measure] for run in runs))


def test_by_default_every_method_runs_and_far_exceeds_chance(compare, small, out):
    entries = {entry["method"]: entry for entry in compare(methods=None)["cells"]}
    assert set(entries) == {*PRESETS, *BASELINES}
    compact = entries.pop("compact")
    assert (compact["map"], compact["ranked_by"]) == (None, "decoder")
    assert compact["recall"] > max(entry["recall"] for entry in entries.values())
    assert min(entry["map"] for entry in entries.values()) > 0.3
    assert {name for name, entry in entries.items() if "supervised" in entry["title"]} == {"fasth", "alech"}
    assert [name for name, entry in entries.items() if entry["ranked_by"] == "affinity"] == ["mdsh"]
    rows, queries = unit(small["train"]), unit(small["test"])
    itq = BASELINES["itq"].fit(rows, 16, np.random.default_rng(0))
    direct = mean_average_precision(
        itq.encode(queries), itq.encode(rows), small["test_labels"], small["train_labels"]
    )
    assert entries["itq"]["map"] == pytest.approx(direct, abs=0.04)
    with (out / "results.csv").open() as file:
        assert {row["method"]: float(row["map"]) for row in csv.DictReader(file) if row["map"]} == {
            name: entry["map"] for name, entry in entries.items()
        }


def test_labels_cannot_change_an_unsupervised_methods_codes(compare, saved, small):
    options = dict(methods="neighbors,itq,alech", overwrite=True)
    true = compare(**options)["cells"]
    false = compare(saved("false", **small | {"train_labels": small["train_labels"][::-1]}), **options)[
        "cells"
    ]
    assert [a["recall"] == b["recall"] for a, b in zip(true, false, strict=True)] == [True, True, False]


def test_the_sources_own_neighbours_and_the_first_queries_are_used(compare, saved, small):
    def recall(name, count, **options):
        truth = np.tile(np.arange(10), (count, 1))
        queries = small["test"][:count]
        results = compare(
            saved(name, train=small["train"], test=queries, neighbors=truth), overwrite=True, **options
        )
        assert (results["truth"], results["queries"]) == ("source", 30)
        return results["cells"][0]["recall"]

    assert recall("many", 100, max_queries=30) == recall("few", 30) < 0.4


def test_without_labels_supervised_methods_are_left_out_or_refused_by_name(compare, saved, small, out):
    unlabelled = saved("bare", train=small["train"])
    with pytest.raises(InputError, match=r"bare\.npz.*no labels.*fasth.*--labels"):
        compare(unlabelled, methods="itq,fasth")
    assert not out.exists()
    entries = compare(unlabelled, methods=None)["cells"]
    assert len(entries) == 10
    assert all(entry["map"] is None and 0.5 < entry["recall"] <= 1 for entry in entries)


def test_a_supervised_method_is_refused_where_every_row_is_a_query(compare, saved, small):
    rows = saved("unsplit", train=small["train"], train_labels=small["train_labels"])
    with pytest.raises(InputError, match=r"all needed as queries.*--holdout"):
        compare(rows, methods="alech")
    results = compare(rows, methods="alech", holdout=100, overwrite=True)
    assert (results["queries"], results["cells"][0]["train_rows"]) == (100, 500)


def test_a_grown_grid_keeps_its_cells_and_runs_a_damaged_one_again(compare, out):
    first = compare(bits="8,16")["cells"]
    (damaged, content), kept = cell_files(out).items()
    damaged.write_bytes(content.replace(b'"map": 0.', b'"map": 9.'))
    assert compare(bits="8,16")["cells"][0]["map"] == first[0]["map"]
    assert json.loads(damaged.read_bytes())["map"] < 1
    compare(methods="itq,lsh", bits="8,16", seeds=2)
    assert len(cell_files(out)) == 8
    assert kept in cell_files(out).items()


def test_a_cell_of_a_later_format_is_refused(compare, out):
    compare()
    ((file, content),) = cell_files(out).items()
    file.write_bytes(content.replace(b'"format_version": 1', b'"format_version": 2'))
    with pytest.raises(InputError, match="Upgrade hch"):
        compare()


def test_a_changed_source_needs_overwrite_and_a_bad_one_destroys_nothing(compare, saved, small, out):
    compare()
    (out / "notes.txt").write_text("mine")
    before, other = everything(out), saved("other", train=small["train"][:200])
    with pytest.raises(InputError, match=r"the source changed.*--overwrite"):
        compare(other)
    with pytest.raises(InputError, match="NaN"):
        compare(saved("bad", train=np.full((50, 4), np.nan)), overwrite=True)
    assert everything(out) == before
    assert compare(other, overwrite=True)["rows"] == 200
    assert len(cell_files(out)) == len(list(out.glob("data/*"))) == 1
    assert not list(out.glob("report-figures/precision_recall.*"))
    assert (out / "notes.txt").read_text() == "mine"


def test_a_bad_source_leaves_no_folder(compare, saved, out):
    with pytest.raises(InputError, match="NaN"):
        compare(saved("bad", train=np.full((50, 4), np.nan)))
    assert not out.exists()


def test_rows_that_are_all_alike_are_refused_by_their_files_name(compare, saved):
    with pytest.raises(InputError, match=r"flat\.npz.*no variation"):
        compare(saved("flat", train=np.ones((50, 4))))


@pytest.mark.parametrize("name", ["thesis.tex", "experiment.json"])
def test_a_foreign_folder_is_never_touched(compare, out, name):
    (out / "cells").mkdir(parents=True)
    for file in (name, "cells/mine", ".claim"):
        (out / file).write_text("{}")
    before = everything(out)
    with pytest.raises(InputError, match="holds other things"):
        compare(overwrite=True)
    assert everything(out) == before


def test_a_folder_has_one_writer(compare, out):
    with claim(Location.of(out)), pytest.raises(InputError, match="another process"):
        compare()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "itq,sh"}, "no method 'sh'.*knnh"),
        ({"methods": "semantic:smoothing"}, "setting=value"),
        ({"methods": "semantic:smooth=1"}, "no setting 'smooth'"),
        ({"methods": "semantic:bits=8"}, "Use --bits"),
        ({"methods": "paper:beta=9"}, "paper:beta=9: beta is 9"),
        ({"methods": "compact:smoothing=1"}, "smoothing.*means nothing to the preset compact"),
        ({"methods": "itq:whiten=0"}, "one setting is metric"),
        ({"methods": "itq:metric=l1"}, "metric is 'l1'"),
        ({"bits": "16,many"}, "--bits is 'many'"),
        ({"bits": "0"}, "--bits is 0"),
        ({"metric": "l1"}, "metric is 'l1'"),
    ],
)
def test_bad_options_are_refused_before_the_source_is_opened(options, message):
    with pytest.raises(InputError, match=message):
        Comparison.of("absent.npy", "out", **options)


def test_a_killed_command_goes_on_and_prints_only_its_json(source, out, scheduler):
    grid = ["compare", source, "--out", out, "--methods", "neighbors,itq", "--bits", "8,16", "--seeds", 5]
    with running("hch", *grid, "--workers", 1) as process:
        stored = wait_until(lambda: cell_files(out))
    assert process.returncode == -signal.SIGKILL
    assert "unfinished" in hch("report", out, status=2).stderr
    entries = json.loads(hch(*grid, "--scheduler", scheduler, "--json").stdout)
    assert [(entry["method"], entry["bits"]) for entry in entries] == [
        (method, bits) for method in ("neighbors", "itq") for bits in (8, 16)
    ]
    assert stored.items() < cell_files(out).items()
    assert not (out / "scratch").exists()


def test_the_prefect_flow_gives_the_same_scores(compare, source, scheduler, tmp_path):
    options = ["--methods", "lsh", "--bits", 16, "--seeds", 1, "--scheduler", scheduler, "--prefect"]
    done = hch("compare", source, "--out", tmp_path / "flow", *options, env={"PREFECT_HOME": str(tmp_path)})
    assert "Prefect server" in done.stderr
    assert done.stdout.splitlines()[1].split() == ["LSH", f"{compare()['cells'][0]['map']:.3f}"]


def test_a_comparison_lives_in_a_bucket_as_on_a_disk(compare, source, bucket):
    options = ["--methods", "neighbors", "--bits", 16, "--seeds", 1, "--workers", 1, "--json"]
    (entry,) = json.loads(
        hch("compare", source, "--out", f"{bucket.url}/out", *options, env=bucket.env).stdout
    )
    assert entry["map"] == compare(methods="neighbors")["cells"][0]["map"]
    assert bucket.files.cat(f"{bucket.url}/out/report-figures/scores.pdf").startswith(b"%PDF")


def test_map_over_all_the_rows_is_map_and_over_few_is_higher(compare, small):
    whole, first = (compare(methods="itq,mdsh", top_k=k)["cells"] for k in (len(small["train"]), 10))
    assert [cell["map_at_k"] for cell in whole] == pytest.approx([cell["map"] for cell in whole])
    assert all(cell["map_at_k"] > cell["map"] + 0.1 for cell in first)
