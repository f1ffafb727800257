"""What searches and `dedup` share: the filter that a request gives, and what a file tells of a row."""

import os
from typing import Any

from hch_pipeline.inputs.id_lists import listed_ids
from hch_storage.objects.location import Location
from hch_storage.outputs.table_files import RowDetails
from hch_storage.search.attributes import RowAttributes
from hch_storage.search.filters import Filter


def filter_of(request: Any, attributes: RowAttributes) -> Filter | None:
    """Of a `SearchRequest` or a `DedupRequest`. A mistake in it is told now, before any work."""
    only, exclude = (
        None if given is None else listed_ids(name, given, attributes.id_type, request.reading)
        for name, given in (("only", request.only), ("exclude", request.exclude))
    )
    wanted = attributes.filter(only, exclude, request.label, request.where, request.params)
    if wanted and wanted.where is not None:
        attributes.metadata.check(wanted.where)
    return wanted


def filter_files(request: Any) -> list[Location]:
    lists = request.only, request.exclude
    return [Location.of(each) for each in lists if isinstance(each, str | os.PathLike | Location)]


def row_details(attributes: RowAttributes, taken: frozenset[str]) -> RowDetails:
    labels, metadata = (attributes.label_type, attributes.label_matrix), attributes.metadata
    return RowDetails(taken, *labels, metadata.types, metadata.at, metadata.traits)
