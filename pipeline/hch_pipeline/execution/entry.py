"""The first code of a task on a worker, which may lack this package or run another Python.

It travels as source text: bytecode would crash another Python. So it imports nothing at the top but `sys`.
"""

import sys


def enter(payload: bytes, python: str, release: str) -> "tuple[bool, object]":
    """As `remote.execute`; but a worker that is unfit fails with text, which says why and what to do."""
    own = ".".join(map(str, sys.version_info[:2]))
    if own != python:
        return False, f"runs Python {own}, and this process {python}. Use Python {python} on every worker"
    remedy = f"Install hch {release} on every worker"
    try:
        from hch_pipeline.execution import remote
    except ImportError as error:
        return False, f"cannot import hch ({error}). {remedy}"
    if remote.version() != release:
        return False, f"has hch {remote.version()}. {remedy}"
    return remote.execute(payload)
