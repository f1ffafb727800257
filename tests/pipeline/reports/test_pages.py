"""The three kinds of report, from real results, as files and in a browser."""

import csv
import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
from matplotlib.figure import Figure

from hch_core.errors import InputError
from hch_pipeline import train
from hch_pipeline.execution.local_cluster import local_client
from hch_pipeline.experiments.compare import Comparison
from hch_pipeline.experiments.reporting import write_report
from hch_pipeline.experiments.sweep import Sweep
from hch_pipeline.options import Compute
from hch_pipeline.progress import Progress
from hch_pipeline.reports.run import run_report
from hch_pipeline.reports.sensitivity import sweep_report
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location
from tests.processes import hch

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)>$^&"
FIGURES = {
    "comparison": {"scores", "precision_recall"},
    "sweep": {"sensitivity_map", "sensitivity_precision_radius_2", "sensitivity_recall"},
    "run": {"radius", "objective", "feature_weights", "hyper_classes", "bit_balance"},
}
BROWSER_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)
# The report runs no script, so a page around it does the measuring.
PROBE = """<!doctype html><body><script>
function measure(frame) {
  const page = frame.contentDocument;
  document.body.dataset[frame.id] = JSON.stringify({
    drawn: [...page.images].map(image => image.naturalWidth > 0 && image.height > 50),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    lost_links: [...page.links].filter(link => !page.querySelector(link.hash)).length,
    text: page.body.innerText,
  });
}
</script>"""


@pytest.fixture(scope="module")
def made(tmp_path_factory, digits):
    """A folder with one of each kind, and what making them returned."""
    folder = tmp_path_factory.mktemp("reports")
    np.savez(source := folder / f"{MARKUP}.npz", **{name: array[:400] for name, array in digits.items()})
    with local_client(Compute(workers=1), 1) as client:
        shared = {"scheduler": client.scheduler.address}
        comparison = Comparison.of(
            source, folder / "comparison", False, "paper,itq,alech", "8,16", 2, **shared
        )
        grid = ["beta=0,0.1,5", "lambda=1,10"]
        sweep = Sweep.of(source, folder / "sweep", False, grid, bits=8, hyper_classes=2, **shared)
        results = {"comparison": comparison.run(Progress()), "sweep": sweep.run(Progress())}
        results["run"] = train(source, folder / "run", bits=12, **shared)
    assert hch("report", folder / "run").stdout.strip() == str(folder / "run/report.html")
    return folder, results


def drawing(report, name):
    next(part for part in report.parts if getattr(part, "name", "") == name).draw(figure := Figure())
    return figure.axes[0]


def test_each_page_shows_alone_in_a_browser_and_fits_a_narrow_window(made, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("no Chromium on PATH")
    folder, results = made
    for kind in FIGURES:
        shutil.copy(folder / kind / "report.html", tmp_path / f"{kind}.html")
    frames = (
        f'<iframe id="{kind}" src="{kind}.html" width="420" onload="measure(this)"></iframe>'
        for kind in FIGURES
    )
    (probe := tmp_path / "probe.html").write_text(PROBE + "".join(frames))
    flags = [
        *BROWSER_FLAGS.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    dom = subprocess.run(
        [browser, *flags, probe.as_uri()], capture_output=True, text=True, timeout=300
    ).stdout
    scores = {
        "comparison": f"{results['comparison']['cells'][0]['map']:.3f} ±",
        "sweep": f"{results['sweep']['best']['test']['map']:.4f}",
        "run": f"{results['run'].scores['map']:.4f}",
    }
    for kind, figures in FIGURES.items():
        seen = json.loads(unescape(re.search(f'data-{kind}="([^"]*)"', dom)[1]))
        text = seen.pop("text")
        assert seen == {"drawn": [True] * len(figures), "overflow": 0, "fetched": 0, "lost_links": 0}
        assert MARKUP in text
        assert scores[kind] in text


@pytest.mark.parametrize("kind", FIGURES)
def test_figures_are_saved_in_three_formats_with_no_type_3_font(made, kind):
    files = {file.name: file.read_bytes() for file in (made[0] / kind / "report-figures").iterdir()}
    starts = {"pdf": b"%PDF", "png": b"\x89PNG", "svg": b"<?xm"}
    assert {name: content[:4] for name, content in files.items()} == {
        f"{name}.{suffix}": start for name in FIGURES[kind] for suffix, start in starts.items()
    }
    assert not any(b"/Type3" in content for content in files.values())


def test_a_comparisons_report_is_rebuilt_as_it_was(made, tmp_path):
    folder = made[0] / "comparison"
    write_report(Location.of(folder), Location.of(tmp_path / "again.html"))
    assert (tmp_path / "again.html").read_bytes() == (folder / "report.html").read_bytes()
    assert (tmp_path / "again-figures/scores.pdf").read_bytes() == (
        folder / "report-figures/scores.pdf"
    ).read_bytes()


def test_the_tables_agree_and_bold_the_best_method_without_labels(made):
    folder = made[0] / "comparison"
    with (folder / "results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["bits"] == "8"]
    best = max(rows[:2], key=lambda row: float(row["map"]))
    assert float(rows[2]["map"]) > float(best["map"])
    mean, spread = (f"{float(best[name]):.3f}" for name in ("map", "map_std"))
    assert f"| {best['title']} | **{mean} ± {spread}** |" in (folder / "results.md").read_text()
    assert rf"{best['title']} & \textbf{{{mean} $\pm$ {spread}}} &" in (folder / "results.tex").read_text()
    assert "| ALECH (supervised) | 0." in (folder / "results.md").read_text()


def test_a_heat_map_puts_each_cell_at_its_settings(made):
    results = made[1]["sweep"]
    axes = drawing(sweep_report(results), "sensitivity_map")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("lambda", "beta")
    lams, betas = (
        [float(tick.get_text()) for tick in ticks]
        for ticks in (axes.get_xticklabels(), axes.get_yticklabels())
    )
    shown = axes.images[0].get_array().tolist()
    assert shown[2][0] is None
    for cell in results["cells"]:
        assert shown[betas.index(cell["beta"])][lams.index(cell["lam"])] == cell["map"]


def test_bit_balance_is_the_share_of_ones_in_each_bit(made):
    folder, results = made
    axes = drawing(run_report(open_reader(Location.of(folder / "run"))), "bit_balance")
    ones = [(results["run"].codes[:, bit // 8] >> bit % 8 & 1).mean() for bit in range(12)]
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), ones)


def test_a_page_never_replaces_a_file_of_the_run_and_needs_a_run(made, tmp_path):
    with pytest.raises(InputError, match=r"ends in \.html"):
        write_report(Location.of(made[0] / "run"), Location.of(made[0] / "run/run.json"))
    with pytest.raises(InputError, match="not a run's folder"):
        write_report(Location.of(tmp_path), None)
