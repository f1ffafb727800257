"""Turning what goes wrong in a file into one message: the file, the cause and the remedy."""

import errno
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from hch_core.errors import InputError, ResourceError
from hch_storage.objects.client_errors import from_client, is_beyond_end, is_denied, outage_behind
from hch_storage.objects.location import redact

MAX_COLUMNS = 65_536


class NoSuchColumnError(InputError):
    """A file lacks the column or array that `option`, such as --key, names."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


class NoRowsError(InputError):
    """A file or table is whole, and holds no rows."""


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Report whatever a library raises while it reads `name` as one of our own errors."""
    try:
        yield
    except (InputError, ResourceError, MemoryError):
        raise
    except Exception as error:  # parsers signal a damaged file with nearly every built-in exception
        if fault := _fault_of_access(name, error):
            raise fault from None  # a client's own words may quote a URL's credentials
        raise InputError(
            f"{name}: cannot be read, and may be damaged or truncated ({_cause(error)})."
            " Copy or save it again."
        ) from error


@contextmanager
def converting(name: str) -> Iterator[None]:
    """The same for a value in memory."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own
        raise InputError(
            f"{name}: is no array or table ({_cause(error)}). Give rows of one length, in main memory."
        ) from error


def _cause(error: BaseException) -> str:
    return shown(redact(" ".join(str(error).split())) or type(error).__name__, 200)


def _fault_of_access(name: object, error: Exception) -> InputError | ResourceError | None:
    """What to report where the file's content is not to blame."""
    outage = outage_behind(error)
    cause = _cause(outage or error)
    if is_denied(error):
        return InputError(f"{name}: permission denied. Check its access rights, or your keys.")
    if outage or (from_client(error) and not is_beyond_end(error)):
        return ResourceError(
            f"{name}: cannot be fetched ({cause}). Check the address and keys, and try again."
        )
    if isinstance(error, FileNotFoundError):
        return InputError(f"{name}: no such file or folder. Check the path.")
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return ResourceError(
            f"{name}: no room to unpack it in {tempfile.gettempdir()}. Point TMPDIR at a larger disk."
        )
    if "range requests" in cause:
        return InputError(f"{name}: its server cannot send parts of a file. Download it first.")
    return None


def truncated(name: object, promised: int, held: int, unit: str = "bytes") -> InputError:
    return InputError(
        f"{name}: is truncated: its header promises {promised:,} {unit}, and it holds {held:,}."
        " Copy or download it again."
    )


def check_size(name: object, promised: int, held: int) -> None:
    """Refuse a file whose size is not exactly what its header implies."""
    if held < promised:
        raise truncated(name, promised, held)
    if held > promised:
        raise InputError(
            f"{name}: holds {held:,} bytes, but its header accounts for only {promised:,}."
            " Check that its extension names the right type, and save one array to a file."
        )


def check_width(name: object, columns: int, remedy: str = "Reduce the vectors first") -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{name}: has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. {remedy}.")


def shown(text: str, limit: int = 60) -> str:
    """Text from a file, short and without the control characters that a terminal would obey."""
    clipped = text if len(text) <= limit else text[:limit] + "..."
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in clipped)


def listed(names: Iterable[str], limit: int = 8) -> str:
    names = list(names)
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(shown(name) for name in names[:limit]) + rest
