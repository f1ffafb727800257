"""Noticing that a new version has lost many rows, or was embedded anew, before it is published."""

from typing import NamedTuple

from hch_core.errors import InputError
from hch_pipeline.options import Guards
from hch_pipeline.progress import log

_NOTABLE_SHRINK = 0.2


class Comparison(NamedTuple):
    """Of a version that is yet to be published with the latest."""

    rows_before: int
    rows: int
    has_other_vectors: bool | None  # under most of the ids that both have; None if that cannot be told
    embedding_before: str | None
    embedding: str | None


def guard(name: object, found: Comparison, guards: Guards) -> tuple[str, ...]:
    """Raise if the `guards` forbid the version. Else warn of what is notable, and return those warnings."""
    lost, warnings = 1 - found.rows / max(found.rows_before, 1), []
    shrunk = f"has {found.rows:,} rows where the latest has {found.rows_before:,}, and so has lost {lost:.0%}"
    if guards.max_shrink is not None and found.rows < (1 - guards.max_shrink) * found.rows_before - 1e-6:
        remedy = f"run again with max_shrink=1 (--max-shrink 1) instead of {guards.max_shrink:g}"
        raise _refusal(name, shrunk, remedy)
    if found.rows < (1 - _NOTABLE_SHRINK) * found.rows_before - 1e-6:
        warnings.append(f"The new version {shrunk}. To refuse such versions, set max_shrink (--max-shrink).")
    if other := _other_embedding(found):
        if guards.same_embedding:
            raise _refusal(name, other, "train with same_embedding=false (without --same-embedding)")
        warnings.append(f"The new version {other}. Embed queries with the new model, too.")
    elif guards.same_embedding and found.has_other_vectors is None:
        warnings.append("Without vectors, nothing tells whether the source was embedded anew.")
    for warning in warnings:
        log.warning(f"{name}: {warning}")
    return tuple(warnings)


def _other_embedding(found: Comparison) -> str | None:
    if found.has_other_vectors:
        return "has other vectors under most of the same ids, as if another model had embedded them"
    if found.embedding and found.embedding_before not in (None, found.embedding):
        return f"was embedded by {found.embedding}, and the latest by {found.embedding_before}"
    return None


def _refusal(name: object, cause: str, remedy: str) -> InputError:
    return InputError(
        f"{name}: the new version {cause}, so it is not published. Check the source. To accept it, {remedy}."
    )
