"""Importing a user's class by its name, and a digest of the code behind it."""

import ast
import hashlib
import importlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from importlib.machinery import all_suffixes
from pathlib import Path

from hch_core.errors import InputError

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_SUFFIXES = tuple(suffix for suffix in all_suffixes() if suffix != ".pyc")
_imported: dict[str, str] = {}  # the digest of each package as this process imported it


def load_class(name: str, folder: str) -> tuple[type, str]:
    """The class, and the digest. Its package may be installed, or lie in `folder`."""
    if folder not in sys.path:
        sys.path.append(folder)
    module, _, attribute = name.rpartition(".")
    try:
        importlib.invalidate_caches()
        packages = _packages(name.partition(".")[0])
        _forget_outdated(packages)
        with redirect_stdout(sys.stderr):
            found = getattr(importlib.import_module(module), attribute)
        if not (isinstance(found, type) and hasattr(found, "fit") and hasattr(found, "transform")):
            raise TypeError("it is no class with fit and transform")
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{name} cannot be imported ({type(error).__name__}: {error}). "
            "Name it as package.Class, and install that package or run from its folder."
        ) from None
    return found, hashlib.sha256(repr(sorted(packages.items())).encode()).hexdigest()[:20]


def _packages(top: str) -> dict[str, str]:
    """The digests of a package, and of all that it imports from outside the installed libraries."""
    digests, waiting = {}, [top]
    while waiting:
        name = waiting.pop()
        files = [] if name in digests or name.startswith("hch_") else _files(name)
        if not files or (name != top and str(files[0]).startswith(_INSTALLED)):
            continue
        total = hashlib.sha256()
        for file in files:
            total.update(hashlib.sha256(content := file.read_bytes()).digest())
            if file.suffix == ".py" and not str(file).startswith(_INSTALLED):
                waiting += _imports(content)
        digests[name] = total.hexdigest()
    return digests


def _files(name: str) -> list[Path]:
    spec = None
    with suppress(ValueError):  # a module that was made in memory
        spec = importlib.util.find_spec(name)
    if not spec or not spec.submodule_search_locations:
        return [Path(spec.origin)] if spec and spec.has_location and spec.origin else []
    found = (file for folder in spec.submodule_search_locations for file in Path(folder).rglob("*"))
    return sorted(file for file in found if file.name.endswith(_SUFFIXES) and file.is_file())


def _imports(source: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def _forget_outdated(packages: dict[str, str]) -> None:
    """A worker outlives the edits to a method."""
    if any(_imported.get(name, digest) != digest for name, digest in packages.items()):
        for module in [module for module in sys.modules if module.partition(".")[0] in packages]:
            with suppress(OSError):  # Python takes it for current if the file's second and size are the same
                Path(getattr(sys.modules[module], "__cached__", None) or "").unlink()
            del sys.modules[module]
    _imported.update(packages)
