"""Tables as CSV, Markdown and LaTeX."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hch_storage.sources.text.apostrophes import spreadsheet_safe

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}


@dataclass(frozen=True)
class Table:
    """The first column names the rows."""

    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    bold: set[tuple[int, int]] = field(default_factory=set)  # (row, column)

    def marked(self, escape: Callable[[str], str], bold: str) -> list[list[str]]:
        """The rows, escaped, with the bold cells put into the template `bold`."""
        return [
            [bold % escape(text) if (r, c) in self.bold else escape(text) for c, text in enumerate(row)]
            for r, row in enumerate(self.rows)
        ]


def as_csv(entries: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(entries[0])
    writer.writerows(map(spreadsheet_safe, entry.values()) for entry in entries)
    return text.getvalue()


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&])", r"\\\1", " ".join(text.split()))


def as_markdown(table: Table) -> str:
    rule = [":--", *["--:"] * (len(table.header) - 1)]
    rows = [list(map(markdown_text, table.header)), rule, *table.marked(markdown_text, "**%s**")]
    lines = [f"## {markdown_text(table.title)}", "", markdown_text(table.note), ""]
    return "\n".join([*lines, *(f"| {' | '.join(row)} |" for row in rows), ""])


def _latex_text(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def as_latex(table: Table) -> str:
    """It needs no package."""
    header, *rows = (
        " & ".join(row) + r" \\"
        for row in (map(_latex_text, table.header), *table.marked(_latex_text, r"\textbf{%s}"))
    )
    lines = [
        r"\begin{table*}",
        r"\centering\small",
        rf"\caption{{{_latex_text(f'{table.title}. {table.note}')}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        *(r"\hline", header, r"\hline", *rows, r"\hline"),
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join([*lines, ""])
