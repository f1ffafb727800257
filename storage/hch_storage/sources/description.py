"""Saying what was read."""

from hch_storage.sources.refusals import listed
from hch_storage.tables.table import Source


def describe(source: Source) -> str:
    """One line: the size and type of the vectors, what comes with them, and what was set aside."""
    table = source.rows
    rows, columns = table.vectors.shape
    parts = [f"{_counted(rows, 'row', 'rows')} x {_counted(columns, 'column', 'columns')}"]
    parts.append(table.vectors.dtype.name)
    if not table.labels:
        parts.append("no labels")
    elif len(table.labels.shape) == 2:
        parts.append(f"multi-label over {table.labels.shape[1]:,} classes")
    else:
        parts.append("text labels" if table.labels.dtype.kind == "T" else "numeric labels")
    if table.ids:
        parts.append("text ids" if table.ids.dtype.kind == "T" else "numeric ids")
    if table.metadata:
        parts.append(f"metadata {listed(table.metadata, 20)}")
    if source.queries:
        parts.append(_counted(source.queries.vectors.shape[0], "query", "queries"))
    if source.neighbors:
        parts.append(f"{_counted(source.neighbors.shape[1], 'true neighbour', 'true neighbours')} each")
    if source.metric:
        parts.append(f"{source.metric} distance")
    return "; ".join([f"{table.name}: {', '.join(parts)}", *source.notes])


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
