"""A digest of all the source that can go into a module's kernels: its own, and what it imports."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

# Parsing every file with `ast` would slow each start.
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_digest(module: str, file: Path) -> str:
    """Covers the modules of the same top-level package that `module` imports, directly or not."""
    package = module.partition(".")[0]
    root = file.parents[module.count(".") + (file.stem == "__init__")]
    files = {file}
    unread = [file]
    while unread:
        found = _imported_files(unread.pop(), root, package) - files
        files |= found
        unread.extend(found)
    return hashlib.sha256(b"\0".join(map(_source, sorted(files)))).hexdigest()


@cache
def _source(file: Path) -> bytes:
    """Empty where a program is shipped without its source."""
    try:
        return file.read_bytes()
    except OSError:
        return b""


@cache
def _imported_files(file: Path, root: Path, package: str) -> frozenset[Path]:
    names = _imported_names(_source(file).decode(), ".".join(file.parent.relative_to(root).parts))
    stems = [root.joinpath(*name.split(".")) for name in names if name.partition(".")[0] == package]
    candidates = [path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py")]
    return frozenset(filter(Path.is_file, candidates))


def _imported_names(source: str, parent: str) -> Iterator[str]:
    """`from a import b` gives both `a` and `a.b`, since `b` may be a module."""
    for origin, listed in _IMPORT.findall(source):
        names = re.findall(r"\w[\w.]*", listed)
        if origin:
            module = resolve_name(origin, parent)
            yield module
            yield from (f"{module}.{name}" for name in names)
        else:
            yield from names
