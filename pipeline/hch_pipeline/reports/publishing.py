"""Writing a report's files: the page, its figures, and an experiment's tables."""

from typing import Any

from hch_pipeline.reports.comparison import comparison_report
from hch_pipeline.reports.drawing import drawn
from hch_pipeline.reports.page import Chart, Report, as_html
from hch_pipeline.reports.run import run_report
from hch_pipeline.reports.sensitivity import sweep_report
from hch_pipeline.reports.tables import as_csv, as_latex, as_markdown, markdown_text
from hch_storage.folder.reader import RunReader
from hch_storage.objects import layout
from hch_storage.objects.location import Location

PAGE = "report.html"
TABLES = ("results.csv", "results.md", "results.tex")
_FIGURES = "-figures"  # the figures' folder is named after their page
OUTPUTS: layout.Layout = {  # of an experiment
    **layout.files(PAGE, *TABLES),
    PAGE.removesuffix(".html") + _FIGURES: {
        r"(scores|precision_recall|sensitivity_\w+)\.(svg|pdf|png)": None
    },
}


def publish_run(reader: RunReader, page: Location) -> None:
    _write_page(run_report(reader), page)


def publish_experiment(
    kind: str, results: dict[str, Any], folder: Location, elsewhere: Location | None = None
) -> None:
    """Write everything into `folder`; or only the page and its figures, `elsewhere`."""
    report = {"comparison": comparison_report, "sweep": sweep_report}[kind](results)
    if not elsewhere:
        facts = "".join(f"- {name}: {markdown_text(fact)}\n" for name, fact in report.facts.items())
        texts = (
            as_csv(results["cells"]),
            "\n".join([f"# {report.title}\n", facts, *map(as_markdown, report.tables)]),
            "\n".join(map(as_latex, report.tables)),
        )
        for name, text in zip(TABLES, texts, strict=True):
            (folder / name).write(_encoded(text))
    _write_page(report, elsewhere or folder / PAGE)


def _write_page(report: Report, page: Location) -> None:
    files = {part.name: drawn(part) for part in report.parts if isinstance(part, Chart)}
    figures = page.sibling(page.name.removesuffix(".html") + _FIGURES)
    for name, formats in files.items():
        for suffix, content in formats.items():
            (figures / f"{name}.{suffix}").write(content)
    page.write(_encoded(as_html(report, {name: formats["svg"] for name, formats in files.items()})))


def _encoded(text: str) -> bytes:
    """A file's name may hold bytes that are no UTF-8."""
    return text.encode(errors="backslashreplace")
