"""A model in a file of its own: an .npz of plain arrays."""

import io
import zipfile
from typing import Any

import numpy as np

from hch_core.arrays import Arrays
from hch_core.errors import InputError
from hch_core.model.base import Model
from hch_core.model.kinds import arrays_of, model_of
from hch_storage.folder.migrations import model_2_to_3
from hch_storage.objects.checksums import checksum, damaged, stored_bytes
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.formats import Format
from hch_storage.objects.location import Location, Place

# Version 2 only adds arrays, which a reader of version 1 would pass over.
_FORMAT = Format("hch-model", "an HCH model", migrations=(dict, model_2_to_3))


def save_model(model: Any, path: Place) -> None:
    """Store a model in one file without pickle, for `load_model` and `hch encode`.

    Args:
        model: A fitted `HCH`, or the `model` of a run.
        path: The file's path or URL.

    Example:
        >>> from sklearn.datasets import load_digits
        >>> from hch_core import HCH
        >>> save_model(HCH(32, "neighbors").fit(load_digits().data), "model.npz")
        >>> load_model("model.npz").bits
        32
    """
    model, location = getattr(model, "model_", model), Location.of(path)
    if not isinstance(model, Model):
        raise InputError(f"{location}: no model to save. Fit the estimator first, or pass a run's `model`.")
    with storage_faults(location):
        write_model(model, location)


def load_model(path: Place) -> Model:
    """Open what `save_model` or `hch export --format model` stored.

    Args:
        path: The file's path or URL.

    Returns:
        The model. It has `bits`, `columns` and `encode(vectors)`, and under `compact` `decode(codes)`.

    Example:
        >>> from sklearn.datasets import load_digits
        >>> from hch_core import HCH
        >>> vectors = load_digits().data
        >>> save_model(HCH(32, "neighbors").fit(vectors), "model.npz")
        >>> load_model("model.npz").encode(vectors[:3]).shape
        (3, 4)
    """
    location = Location.of(path)
    if not location.exists() or location.is_folder():
        raise InputError(f"{location}: is not a file. Give a saved model, such as a run's model.npz.")
    return read_model(location)


def write_model(model: Model, location: Location) -> int:
    """Returns the file's checksum."""
    arrays: dict[str, Any] = arrays_of(model)
    file = io.BytesIO()
    np.savez(file, format=_FORMAT.name, version=_FORMAT.version, checksum=_checksum(arrays), **arrays)
    location.write(file.getvalue())
    return checksum(file.getvalue())


def read_model(location: Location, expected: int | None = None) -> Model:
    data = stored_bytes(location)
    if expected is not None and checksum(data) != expected:
        raise damaged(location, "does not match its checksum")
    foreign = InputError(f"{location}: is not {_FORMAT.title}. Give a run, or a model saved from one.")
    if data[:2] != b"PK":
        raise foreign
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False) as file:
            arrays = dict(file) if "format" in file else {}
    except (zipfile.BadZipFile, ValueError, EOFError, OSError, RuntimeError) as error:
        raise damaged(location, f"cannot be read ({error})") from None
    if str(arrays.pop("format", "")) != _FORMAT.name:
        raise foreign
    _FORMAT.check_version(location, version := int(arrays.pop("version", 0)))
    if arrays.pop("checksum", None) != _checksum(arrays):
        raise damaged(location, "does not match its checksum")
    return _whole_model(location, _FORMAT.upgraded(location, version, arrays))


def _whole_model(location: Location, arrays: Arrays) -> Model:
    """To pass over an array would give other codes than its writer did, without a word."""
    try:
        model = model_of(arrays)
    except KeyError as error:
        raise damaged(location, f"lacks the array {error}") from None
    if unknown := sorted(set(arrays) - set(arrays_of(model))):
        raise InputError(
            f"{location}: holds the array {unknown[0]!r}, which this release does not know. Upgrade hch."
        )
    return model


def _checksum(arrays: Arrays) -> int:
    return checksum(*(name.encode() + np.asarray(arrays[name]).tobytes() for name in sorted(arrays)))
