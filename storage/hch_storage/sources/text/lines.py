"""A text file as lines, in whatever encoding its first bytes mark."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from hch_core.errors import InputError
from hch_storage.sources.streams import Stream

MAX_LINE_CHARACTERS = 1 << 22
UNDECODED = re.compile("[\ud800-\udfff]")  # stands for a byte that the encoding does not have

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_MOST_CONTROLS = 0.1  # as a share of the characters


def encoding_of(head: bytes, declared: str | None) -> str | None:
    """The encoding of a file that starts with `head`; None if it is not text."""
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    if declared:
        return declared
    for name, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    controls = len(_CONTROL.findall(head))
    return "utf-8" if not controls or _is_text_despite(controls, head) else None


def _is_text_despite(controls: int, head: bytes) -> bool:
    """Whether the control characters are so few, among lines of UTF-8, that they may stand in ids."""
    lines = head.rpartition(b"\n")[0].decode(errors="surrogateescape")
    return controls <= len(lines) * _MOST_CONTROLS and not UNDECODED.search(lines)


@dataclass(frozen=True)
class Lines:
    """The lines of a stream. Bytes that cannot be decoded are kept, and matter only in labels and ids."""

    stream: Stream
    encoding: str

    def text(self, most: int = -1) -> str:
        """The first `most` characters, by default all, however long their lines."""
        with self.stream.open() as file, io.TextIOWrapper(file, self.encoding, "surrogateescape") as text:
            return text.read(most).lstrip("\ufeff").rstrip("\x1a")

    def __iter__(self) -> Iterator[str]:
        """Each keeps the line end that it has, since that may be part of a quoted id."""
        with (
            self.stream.open() as file,
            io.TextIOWrapper(file, self.encoding, "surrogateescape", newline="") as text,
        ):
            number, is_marked = 0, self.encoding != "utf-8"
            while line := text.readline(MAX_LINE_CHARACTERS + 1):
                number += 1
                if len(line) > MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{self.stream.location}: line {number:,} is longer than the limit of"
                        f" {MAX_LINE_CHARACTERS:,} characters. Save one vector to a line."
                    )
                is_marked = is_marked or (number == 1 and line.startswith("\ufeff"))
                if is_marked:  # files that were joined have a byte-order mark each
                    line = line.lstrip("\ufeff")
                yield line.rstrip("\x1a")  # the end mark of DOS
