"""Reading every object of a version against its checksum."""

from collections.abc import Callable
from functools import partial

from hch_core.errors import DamageError
from hch_core.numerics.threads import Map
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.grouped import GroupedCodes
from hch_storage.folder.id_index import StoredIdIndex
from hch_storage.folder.reader import RunReader
from hch_storage.objects.stored_array import StoredArray

Check = Callable[[], object]


def verify(reader: RunReader, run: Map) -> int:
    """Returns the number of objects, or raises, naming all the damaged."""
    checks: list[Check] = []
    for fragment in reader.fragments:
        checks += fragment_checks(fragment, reader.record.keeps_vectors)
        checks += [partial(Fragment.read, reader.root, fragment.file)] if fragment.file else []
    checks += [piece.read for log in reader.logs for piece in log.pieces if piece.file]
    if reader.trained:
        checks += [reader.training.read_model, *array_checks(reader.training.truth)]
    if reader.training.fine:
        checks.append(reader.training.read_fine_coder)
    if reader.index:
        checks += reader.index.checks()
    run_checks(checks, run)
    return len(checks)


def fragment_checks(fragment: Fragment, has_vectors: bool = True) -> list[Check]:
    arrays = [array for name, array in fragment.data.arrays.items() if has_vectors or name != "vectors"]
    checks = [check for array in (*arrays, fragment.codes, fragment.fine) for check in array_checks(array)]
    if fragment.id_index is not None and isinstance(fragment.id_lookup, StoredIdIndex):
        checks.append(fragment.id_lookup.check)
    return checks


def run_checks(checks: list[Check], run: Map) -> None:
    if faults := [fault for fault in run(_fault, checks) if fault]:
        raise DamageError("\n".join(faults))


def array_checks(array: object) -> list[Check]:
    if isinstance(array, GroupedCodes):
        return array.checks()
    if not isinstance(array, StoredArray):
        return []
    return [array.check_metadata, *(partial(array.shard, shard) for shard in array.shards)]


def _fault(check: Check) -> str | None:
    try:
        check()
    except DamageError as error:
        return str(error)
    return None
