"""libsvm and SVMlight text: on each line a label, then `index:value` for each feature that is not zero."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_storage.sources.inference.forms import as_labels, as_vectors
from hch_storage.sources.inference.sparse_columns import feature_names
from hch_storage.sources.read_options import NONE, ReadOptions
from hch_storage.sources.refusals import check_width, reading, shown
from hch_storage.sources.text.lines import UNDECODED, Lines
from hch_storage.tables.columns import InMemoryColumn, piece_spans
from hch_storage.tables.table import Source, Table, Wanted

_FEATURE = re.compile(r"[0-9]+:[^\s:]+")
_SNIFFED_LINES = 30


class _Row(NamedTuple):
    line: int
    label: str  # empty where it has none
    indices: list[int]
    values: list[float]


def is_libsvm(lines: Lines) -> bool:
    """Whether most of the first lines have that form, so that a slip in one of them is an error."""
    rows = (_cells(text) for text in lines if text.strip() and not text.lstrip().startswith("#"))
    sample = [cells for cells in islice(rows, _SNIFFED_LINES) if len(cells) > 1]
    fitting = [cells for cells in sample if all(map(_FEATURE.fullmatch, cells[1:]))]
    return len(fitting) > len(sample) / 2


@dataclass(frozen=True)
class Libsvm:
    name: str
    lines: Lines
    options: ReadOptions

    def source(self, wanted: Wanted) -> Source:
        """One pass finds the width and the labels. Features count from 1, unless there is a feature 0."""
        name = self.name
        first, last, labels = 1, 0, []
        for row in _rows(name, self.lines):
            first = min([first, *row.indices[:1]])
            last = max([last, *row.indices[-1:]])
            labels.append((row.line, row.label))
        check_width(name, last + 1 - first)
        vectors = as_vectors(name, _Features(name, self.lines, first, (len(labels), last + 1 - first)))
        is_labelled = wanted.labels and self.options.label_column != NONE and any(text for _, text in labels)
        column = as_labels(name, InMemoryColumn(_labels(name, labels))) if is_labelled else None
        table = Table(name, vectors, column, None, feature_names(first, last))
        return Source(table, (), notes=("libsvm text",))

    def labels(self, rows: int | None, partial: bool = False) -> NoReturn:
        raise self._holds_no("labels")

    def ids(self, rows: int | None) -> NoReturn:
        raise self._holds_no("ids")

    def neighbors(self) -> NoReturn:
        raise self._holds_no("ground truth")

    def _holds_no(self, what: str) -> InputError:
        return InputError(f"{self.name}: is libsvm text, which holds vectors. Give a file of {what} alone.")


@dataclass(frozen=True)
class _Features:
    name: str
    lines: Lines
    first_index: int
    shape: tuple[int, ...]
    dtype = np.dtype(np.float64)
    seekable = False

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        with reading(self.name):
            rows = islice(_rows(self.name, self.lines), start, None)
            for span in piece_spans(self, start, stop):
                piece = np.zeros((span.stop - span.start, self.shape[1]))
                for vector, row in zip(piece, islice(rows, len(piece)), strict=True):
                    vector[np.array(row.indices, np.int64) - self.first_index] = row.values
                yield piece


def _cells(text: str) -> list[str]:
    """Without the comment, and without SVMlight's query id and cost."""
    cells = text.partition("#")[0].split()
    return [cell for cell in cells if not cell.startswith(("qid:", "sid:", "cost:"))]


def _rows(name: str, lines: Lines) -> Iterator[_Row]:
    for line, text in enumerate(lines, 1):
        if cells := _cells(text):
            label = "" if ":" in cells[0] else cells.pop(0)
            features = dict(_feature(name, line, cell) for cell in cells)
            if len(features) < len(cells):
                raise InputError(f"{name}: line {line:,} gives a feature twice. Mend or remove that line.")
            if not features and not _is_number(label.partition(",")[0]):
                raise InputError(f"{name}: line {line:,} holds only {shown(label)!r}. Mend or remove it.")
            indices = sorted(features)
            yield _Row(line, label, indices, [features[index] for index in indices])


def _feature(name: str, line: int, cell: str) -> tuple[int, float]:
    index, _, value = cell.partition(":")
    if not (index.isdecimal() and _is_number(value)):
        raise InputError(
            f"{name}: line {line:,} holds {shown(cell)!r} where libsvm text has a feature such as 3:0.5."
            " Mend or remove that line."
        )
    return int(index), float(value)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _labels(name: str, labels: list[tuple[int, str]]) -> Array:
    for line, label in labels:
        if not label or "," in label or UNDECODED.search(label):
            raise InputError(
                f"{name}: line {line:,} has no single label. Give it one, or pass --label-column none."
            )
    texts = np.array([label for _, label in labels], TEXT)
    return texts.astype(np.float64) if all(map(_is_number, texts)) else texts
