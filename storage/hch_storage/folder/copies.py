"""What is kept for programs that read the folder: `codes.zarr`, `model.npz` and `latest`.

HCH itself goes by the manifests. On a disk, the copies are hard links and take no room.
"""

from dataclasses import replace

from hch_core.errors import DamageError
from hch_core.numerics.threads import on_threads
from hch_storage.folder.names import CODES_COPY, MODEL, UNSETTLED
from hch_storage.folder.pointer import point_to
from hch_storage.folder.reader import RunReader
from hch_storage.folder.removal import ARRAY
from hch_storage.folder.verifying import array_checks, run_checks
from hch_storage.objects.checksums import REMEDY
from hch_storage.objects.layout import remove_own
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray


def update_copies(latest: RunReader) -> None:
    root, is_series = latest.root, latest.manifest.is_series
    codes = latest.fragments[0].codes
    if isinstance(codes, StoredArray) and is_series:
        _copy_array(codes, latest.training.path / CODES_COPY)
    if not is_series or MODEL in root.names():  # a series may have begun as a single run
        _update_top(latest)
    if is_series:
        point_to(root, latest.manifest.training)


def check_copy(latest: RunReader) -> None:
    """A Zarr library would read a missing chunk of it as zeros."""
    codes, copy = latest.fragments[0].codes, latest.folder / CODES_COPY
    if isinstance(codes, StoredArray) and latest.manifest.record and not (latest.root / UNSETTLED).exists():
        try:
            run_checks(array_checks(replace(codes, location=copy)), on_threads())
        except DamageError as error:
            remedy = f". It is only kept for other programs: copy it again from {codes.location}."
            raise DamageError(str(error).replace(REMEDY, remedy)) from None


def _update_top(latest: RunReader) -> None:
    root, codes = latest.root, latest.fragments[0].codes
    if isinstance(codes, StoredArray):
        (latest.training.path / MODEL).copy_to(root / MODEL)
        _copy_array(codes, root / CODES_COPY)
    else:  # an ingested store
        (root / MODEL).remove_file()
        remove_own(root, {CODES_COPY: ARRAY})


def _copy_array(array: StoredArray, target: Location) -> None:
    if target.local and target.local.is_symlink():
        target.remove_file()
    remove_own(target, ARRAY)
    array.copied(target)
