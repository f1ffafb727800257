"""Filling a run folder: starting, resuming, and replacing an older run only once the new one is whole."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from hch_core.errors import DamageError, InputError
from hch_core.method.normalizing import NoVariationError
from hch_storage.folder.record import CONTENT, RECORD, SCRATCH, Record
from hch_storage.folder.removal import remove_content, remove_leftovers, remove_run, remove_vectors
from hch_storage.folder.requests import differences
from hch_storage.objects.claim import claim, lasting_names
from hch_storage.objects.location import Location

_NEXT = ".next"


@dataclass
class Build:
    """A claimed folder, and the run that grows in it or, beside an older run, in its subfolder."""

    out: Location
    path: Location
    record: Record
    check_claim: Callable[[], None]

    @property
    def scratch(self) -> Location:
        """Named by the run, so that a straggling task of an abandoned run cannot write into this one."""
        return self.path / SCRATCH / self.record.id

    def commit(self) -> None:
        self.check_claim()
        self.record.write(self.path)

    def discard(self) -> None:
        remove_run(self.path, self.record.id)
        if self.path != self.out:
            self.path.remove_if_empty()

    def finish(self) -> None:
        if not self.record.complete:
            self.record.complete = True
            self.commit()
        remove_leftovers(self.path, self.record.id)
        if not self.record.keeps_vectors:
            remove_vectors(self.path)
        if self.path != self.out:
            remove_leftovers(self.out, _run_id(self.out))
            replace(self.record, folder=_NEXT).write(self.out)
            promote_staged_run(self.out)


@contextmanager
def building(out: Location, fresh: Record, overwrite: bool) -> Iterator[Build]:
    """Claim `out` for the request of `fresh`. If its input proves bad, what was begun is removed again."""
    existed = _check_target(out)
    try:
        with claim(out) as check:
            build = Build(out, *_choose(out, fresh, overwrite), check)
            try:
                yield build
            except DamageError:
                if not build.record.complete or build.path != out:
                    build.record.damaged = True
                    build.commit()
                raise
            except InputError as error:
                if not build.record.stages or isinstance(error, NoVariationError):
                    build.discard()
                raise
    finally:
        if not existed:
            out.remove_if_empty()


def rewrite_run(
    out: Location, old: Record, fill: Callable[[Location], Record], check_claim: Callable[[], None]
) -> None:
    """Replace the run in a claimed folder by the one that `fill` stores in the path that it is given."""
    waiting = _readable_record(out / _NEXT)
    if waiting and waiting.stages and not waiting.damaged:
        raise InputError(
            f"{out}: holds an unfinished training, which a vacuum would delete. "
            f"Run the command that began it again to finish it, or delete {out / _NEXT} to give it up."
        )
    never_resumed = Record(old.source, old.request, "", damaged=True)
    path, begun = _begin(out / _NEXT, never_resumed)
    try:
        record = replace(fill(path), id=begun.id, folder=_NEXT)
    except Exception:
        Build(out, path, begun, check_claim).discard()
        raise
    check_claim()
    record.write(out)
    promote_staged_run(out)


def promote_staged_run(out: Location) -> None:
    """Move a run that has replaced another to the top of its folder. It stays readable throughout."""
    record = Record.read(out)
    if record and record.folder:
        remove_content(out)
        for name in set(CONTENT) & set((out / record.folder).names()) - {SCRATCH}:
            (out / record.folder / name).copy_to(out / name)
        replace(record, folder="").write(out)
    if record and _NEXT in out.names() and _run_id(out / _NEXT) in (None, record.id):
        remove_run(out / _NEXT, record.id)
        (out / _NEXT).remove_if_empty()


def _readable_record(folder: Location) -> Record | None:
    with suppress(DamageError):
        return Record.read(folder)
    return None


def _run_id(folder: Location) -> str | None:
    record = _readable_record(folder)
    return record.id if record else None


def _check_target(out: Location) -> bool:
    """Whether `out` exists; it must be empty, or a run."""
    if not out.exists():
        return False
    if not out.is_folder():
        raise InputError(f"{out}: is a file, not a run folder. Choose another --out.")
    names = lasting_names(out, RECORD)
    if names and RECORD not in names:
        raise InputError(
            f"{out}: holds other things than a run, such as {names[0]}. Choose a new or empty folder."
        )
    return True


def _choose(out: Location, fresh: Record, overwrite: bool) -> tuple[Location, Record]:
    """Where to work, and the record to go on from."""
    try:
        promote_staged_run(out)
        current = Record.read(out)
    except DamageError:
        if not overwrite:
            raise
        return _beside(out, fresh)
    if current is None:
        return _begin(out, fresh)
    changes = differences(current.request, fresh.request)
    if not current.stages and (overwrite or not changes):
        return _begin(out, fresh)
    if overwrite and (changes or current.complete or current.damaged):
        return _beside(out, fresh)
    if changes:
        raise InputError(
            f"{out}: holds a run with other settings or input: {'; '.join(changes)}. "
            "Choose another --out, or pass --overwrite to replace it."
        )
    if not current.complete and _from_other_code(out, current, fresh):
        return _begin(out, fresh)
    return out, replace(current, damaged=False)


def _beside(out: Location, fresh: Record) -> tuple[Location, Record]:
    begun = _readable_record(out / _NEXT)
    alike = begun and not begun.damaged and not differences(begun.request, fresh.request)
    if begun and alike and not _from_other_code(out, begun, fresh):
        return out / _NEXT, begun
    return _begin(out / _NEXT, fresh)


def _from_other_code(out: Location, begun: Record, fresh: Record) -> bool:
    """The stages of two versions are never mixed."""
    if begun.code != fresh.code:
        logging.getLogger("hch").warning(
            f"{out}: another version of hch began the unfinished run there, so it starts afresh"
        )
    return begun.code != fresh.code


def _begin(path: Location, fresh: Record) -> tuple[Location, Record]:
    remove_content(path, _run_id(path))
    fresh.write(path)
    return path, fresh
