"""Stopping a change at any of its writes, as a kill would: after that one, nothing more is written."""

from contextlib import contextmanager, suppress
from functools import partialmethod
from itertools import count
from types import SimpleNamespace

import pytest

from hch_storage.folder import publishing
from hch_storage.objects.location import Location

WRITES = ("write", "create", "copy_file_to", "remove", "remove_file")


class Killed(BaseException):
    pass


@contextmanager
def killed_at(step):
    """The value's `struck` tells afterwards whether the block got so far."""
    steps, kill = count(), SimpleNamespace(struck=False)

    def counted(location, method, *given, **named):
        if next(steps) >= step:
            kill.struck = True
            raise Killed
        return method(location, *given, **named)

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in WRITES:
            patch.setattr(Location, name, partialmethod(counted, getattr(Location, name)))
        yield kill
    publishing._last_seen.clear()  # the next process remembers nothing
