"""How to read a file of vectors. Importing this is quick: it needs no numpy."""

from dataclasses import dataclass

from hch_core.errors import InputError

NONE = "none"  # as a label or id column: there is none


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices, where a file could be read in several ways; docs/inputs.md explains each."""

    key: str | None = None  # the array or list column of vectors, or numeric columns: "a,b,c" or "f*"
    label_column: str | None = None  # a name, a column number from 1, or "none"
    id_column: str | None = None  # likewise
    samples_in: str | None = None  # "rows" or "columns" of an array
    header: str | None = None  # "yes" or "no": whether a text table starts with its column names
    delimiter: str | None = None  # one character, "tab" or "space"
    decimal: str | None = None  # "." or ","
    encoding: str | None = None  # a Python codec name
    skip_invalid: bool = False  # leave out rows with NaN or infinity

    def __post_init__(self) -> None:
        for option, value, allowed in (
            ("--samples-in", self.samples_in, ("rows", "columns")),
            ("--header", self.header, ("yes", "no")),
            ("--decimal", self.decimal, (".", ",")),
        ):
            if value is not None and value not in allowed:
                raise InputError(f"{option} is {value!r}. Pass {allowed[0]!r} or {allowed[1]!r}.")
        if self.delimiter not in (None, "tab", "space") and len(self.delimiter or "") != 1:
            raise InputError(f"--delimiter is {self.delimiter!r}. Pass one character, 'tab' or 'space'.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"--encoding {self.encoding!r} is unknown. Pass one such as cp1252.") from None


AUTOMATIC = ReadOptions()
