"""Codes in the forms that other programs read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from hch_core.arrays import Array, Codes, spans
from hch_core.errors import InputError
from hch_core.model.base import Model
from hch_storage.objects.location import Location

_ROWS_PER_WRITE = 1 << 16
_MIRRORED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")
_COPY_ESCAPES = str.maketrans({"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"})
_SUFFIXES = {
    ".npy": "npy",
    ".npz": "npz",
    ".parquet": "parquet",
    ".faiss": "faiss",
    ".index": "faiss",
    ".copy": "postgres",
    ".tsv": "postgres",
    ".txt": "postgres",
    ".onnx": "onnx",
}


@dataclass(frozen=True)
class Export:
    codes: Codes  # least significant bit first
    ids: Array
    bits: int
    bit_order: str

    @property
    def packed(self) -> Codes:
        return _MIRRORED[self.codes] if self.bit_order == "big" else self.codes

    @property
    def numbered(self) -> bool:
        """Whether each row's id is just its place."""
        return self.ids.dtype.kind in "iu" and np.array_equal(self.ids, np.arange(len(self.ids)))


def format_by_suffix(location: Location, suffixes: Mapping[str, str]) -> str:
    for suffix, name in suffixes.items():
        if location.name.lower().endswith(suffix):
            return name
    raise InputError(f"{location}: its ending names no format. End it in one of: {', '.join(suffixes)}.")


def export_format(location: Location, chosen: str | None, bit_order: str, run: object, model: Model) -> str:
    """The format for the codes of that run's model."""
    form = chosen or format_by_suffix(location, _SUFFIXES)
    if form in ("faiss", "postgres", "onnx"):
        model.require_hamming(run, f"the {form} format")
    if bit_order != "little" and model.ranked_by != "hamming":
        raise InputError(
            f"{run}: only HCH reads the codes of compact, in its own bit order. Leave out --bit-order."
        )
    return form


def files_of(location: Location, form: str) -> list[Location]:
    """All that `write_codes` may replace or remove: the file, and in some formats the ids' beside it."""
    return (
        [location, location.sibling(f"{location.name}.ids.npy")] if form in ("npy", "faiss") else [location]
    )


def write_codes(export: Export, location: Location, form: str) -> Location | None:
    """Ids that the format has no room for go to a file beside it, which is returned."""
    with location.writer() as file:
        WRITERS[form](export, file)
    if (beside := files_of(location, form)[-1]) == location:
        return None
    if export.numbered or (form == "faiss" and export.ids.dtype.kind != "T"):
        beside.remove()  # an earlier export's would now be wrong
        return None
    with beside.writer() as file:
        np.save(file, without_pickle(export.ids))
    return beside


def without_pickle(values: Array) -> Array:
    """numpy would pickle text of varying length."""
    return np.array(values.tolist(), dtype=str).reshape(values.shape) if values.dtype.kind == "T" else values


def arrow_column(values: Array) -> Any:
    import pyarrow

    return (
        pyarrow.array(values.tolist(), pyarrow.string())
        if values.dtype.kind == "T"
        else pyarrow.array(values)
    )


def _npy(export: Export, file: IO[bytes]) -> None:
    np.save(file, export.packed)


def _npz(export: Export, file: IO[bytes]) -> None:
    np.savez(file, codes=export.packed, ids=without_pickle(export.ids))


def _parquet(export: Export, file: IO[bytes]) -> None:
    import pyarrow
    import pyarrow.parquet

    count, width = export.codes.shape
    buffers = [None, pyarrow.py_buffer(np.ascontiguousarray(export.packed))]
    codes = pyarrow.FixedSizeBinaryArray.from_buffers(pyarrow.binary(width), count, buffers)
    about = {"bits": str(export.bits), "bit_order": export.bit_order}
    pyarrow.parquet.write_table(
        pyarrow.table({"id": arrow_column(export.ids), "code": codes}, metadata=about), file
    )


def _faiss(export: Export, file: IO[bytes]) -> None:
    try:
        import faiss
    except ImportError:
        raise InputError(
            "A faiss index needs faiss. Install the `faiss` extra, or the package faiss-cpu."
        ) from None

    index: Any = faiss.IndexBinaryFlat(8 * export.codes.shape[1])
    if export.numbered or export.ids.dtype.kind == "T":
        index.add(export.packed)
    else:
        index = faiss.IndexBinaryIDMap(index)
        index.add_with_ids(export.packed, export.ids.astype(np.int64))
    file.write(faiss.serialize_index_binary(index).tobytes())


def _postgres(export: Export, file: IO[bytes]) -> None:
    """COPY text of (id, bit(n)). The string's first, most significant bit is the code's bit 0."""
    for span in spans(len(export.codes), _ROWS_PER_WRITE):
        digits = np.unpackbits(export.codes[span], axis=1, count=export.bits, bitorder="little") + ord("0")
        for name, code in zip(map(str, export.ids[span].tolist()), digits, strict=True):
            if "\0" in name:
                raise InputError(
                    f"The id {name!r} holds a NUL, which PostgreSQL cannot store. Export Parquet."
                )
            file.write(b"%s\t%s\n" % (name.translate(_COPY_ESCAPES).encode(), code.tobytes()))


WRITERS: dict[str, Callable[[Export, IO[bytes]], None]] = {
    "npy": _npy,
    "npz": _npz,
    "parquet": _parquet,
    "faiss": _faiss,
    "postgres": _postgres,
}
