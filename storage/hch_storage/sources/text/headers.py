"""Telling a table's title and header from its first row of data."""

import re
from dataclasses import dataclass

from hch_core.errors import InputError
from hch_storage.sources.inference.names import names_ids, names_labels
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.refusals import shown
from hch_storage.sources.text.cells import list_items
from hch_storage.sources.text.dialects import Row, usual_width
from hch_storage.sources.text.numbers import is_missing, is_number, is_quantity

_ROWS_COMPARED = 20


@dataclass(frozen=True)
class Header:
    names: list[str]  # one for each column; empty where it has none
    first_line: int  # of the data
    notes: tuple[str, ...]


def find_header(name: str, sample: list[Row], options: ReadOptions) -> Header:
    """The header of a table, from its first non-empty rows."""
    width = usual_width(sample)
    top = next((index for index in range(len(sample) - 1) if not _is_title(sample, index, width)), None)
    top = len(sample) - 1 if top is None else top
    notes: tuple[str, ...] = (f"{top} title line{'s' * (top > 1)} skipped",) if top else ()
    line, cells = sample[top]
    names = _names(cells, width)
    below = [cells for _, cells in sample[top + 1 :][:_ROWS_COMPARED] if len(cells) >= width]
    if options.header:
        is_header = options.header == "yes"
    else:
        chosen = {options.key, options.label_column, options.id_column} & set(names)
        is_named = any(choice and not choice.isdecimal() and choice != "none" for choice in chosen)
        is_header = is_named or _is_header(name, line, names, below)
    if not is_header:
        return Header([""] * width, line, notes)
    if names and all(is_number(title) for title in names):
        notes += (f"line {line} taken as column numbers",)
    return Header(names, line + 1, notes)


def _is_data(cell: str) -> bool:
    return is_quantity(cell) or list_items(cell) is not None


def _is_title(sample: list[Row], index: int, width: int) -> bool:
    """Whether a row above the table is a title or comment. A ragged row of numbers is an error instead."""
    cells = sample[index][1]
    filled = [cell for cell in cells if cell.strip()]
    if len(cells) == width > 1 and _is_hashtag(cells[0]) and any(map(_is_data, cells[1:])):
        return False
    comment = cells[0].startswith("#") and (len(cells) == 1 or cells[0] != "#" or len(cells) != width)
    if comment and (len(_names(cells, width)) != width or sample[index + 1][1][0].startswith("#")):
        return True
    if width == 1 or sum(map(_is_data, filled)) > len(filled) / 2:
        return False
    if len(filled) == 1 and cells[0].strip():
        return True
    is_text_below = not any(map(_is_data, sample[index + 1][1]))
    return len(_names(cells, width)) != width or (is_text_below and len(filled) <= width / 2)


def _is_hashtag(cell: str) -> bool:
    """Whether a cell is an id that starts with #, and not the start of a row that is commented out."""
    return bool(re.match(r"#[^\s#]", cell)) and (cell[1:].isdecimal() or not _is_data(cell[1:]))


def _names(cells: list[str], width: int) -> list[str]:
    """A row as column names: without the # of numpy.savetxt, and with room for R's row names."""
    names = [cell.strip() for cell in cells]
    if names[0] == "#" and len(names) == width + 1:
        return names[1:]
    names[0] = names[0].removeprefix("# ")
    if len(names) == width - 1 and not any(map(_is_data, names)):
        return ["", *names]
    return names[:width] if not any(names[width:]) else names


def _is_header(name: str, line: int, names: list[str], below: list[list[str]]) -> bool:
    if not below:
        return not any(map(_is_data, names)) and (len(names) > 1 or names_labels(names[0]))
    columns = list(zip(*below, strict=False))
    numeric = [sum(map(_is_data, column)) > sum(not is_missing(c) for c in column) / 2 for column in columns]
    above = [title for title, is_numeric in zip(names, numeric, strict=False) if is_numeric]
    texts = [title for title in above if not (_is_data(title) or is_missing(title))]
    numbers = [title for title in above if _is_data(title)]
    if not above:  # nothing but text
        known = (names_labels(title) or names_ids(title) or title == "0" for title in names)
        return any(known) and names not in below
    if not numbers:
        return bool(texts)
    if not names[0] and _is_index([cells[0] for cells in below]):
        return True
    if counts_columns(numbers) and not _counts_on(numbers, below):
        fractions = any(re.search(r"\d[.,]\d", cell) for cells in below for cell in cells)
        from_zero = numbers[0] == "0"
        if texts or not names[0] or (len(numbers) > 1 and fractions) or (len(numbers) > 4 and from_zero):
            return True
        if len(numbers) > 2 and from_zero:
            raise _unsure(name, line, "counts from 0, as column numbers do")
    if texts and not all(names_labels(title) or names_ids(title) for title in texts):
        raise _unsure(name, line, f"mixes numbers with text such as {shown(texts[0])!r}")
    return bool(texts)


def counts_columns(titles: list[str]) -> bool:
    """Whether `titles` count up from 0 or 1, as the default column names of pandas do."""
    return any(titles == [str(first + step) for step in range(len(titles))] for first in (0, 1))


def _is_index(cells: list[str]) -> bool:
    is_text = not any(_is_data(cell) or is_missing(cell) for cell in cells)
    return len(set(cells)) == len(cells) > 2 and (is_text or counts_columns(cells))


def _counts_on(titles: list[str], below: list[list[str]]) -> bool:
    """Whether the next row carries the count on, which makes the first row data."""
    return below[0] == [str(int(title) + len(titles)) for title in titles]


def _unsure(name: str, line: int, reason: str) -> InputError:
    return InputError(
        f"{name}: line {line:,} {reason}, so it may be a header or data. Pass --header yes or --header no."
    )
