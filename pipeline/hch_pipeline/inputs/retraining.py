"""Training a run from its own rows, in its own folder."""

from hch_core.errors import InputError
from hch_pipeline.options import Request
from hch_storage.folder.reader import RunReader
from hch_storage.sources.read_options import NONE
from hch_storage.tables.table import Source


def check_labels_kept(request: Request, source: Source, stored: RunReader) -> None:
    """Refuse to replace a run that has labels by one of the same rows that has none.

    A training stores a label for every row or for none, and rows may have been added without.
    """
    if not request.overwrite or source.rows.labels or request.reading.label_column == NONE:
        return
    if labelled := sum(part.shape[0] for part in stored.labels if part):
        raise InputError(
            f"{stored.folder}: {stored.rows - labelled:,} of its {stored.rows:,} rows have no label, so"
            " training it in place would lose the labels of the others. Give a label for every row with"
            " --labels, or choose another --out. To drop the labels, pass --label-column none."
        )
