"""The data sets that are known by name, through scikit-learn."""

import numpy as np

from hch_core.errors import ResourceError
from hch_storage.tables.columns import InMemoryColumn
from hch_storage.tables.table import Source, Table

_OPENML_IDS = {"mnist": 554, "fashion-mnist": 40996}
_OPENML_TRAIN_ROWS = 60_000
NAMES = ("digits", *_OPENML_IDS)


def open_named(name: str) -> Source:
    from sklearn import datasets

    if name == "digits":
        images, labels = datasets.load_digits(return_X_y=True)
        return Source(Table(name, InMemoryColumn(images), InMemoryColumn(labels.astype(np.int64))), ())
    try:
        images, labels = datasets.fetch_openml(
            data_id=_OPENML_IDS[name], return_X_y=True, as_frame=False, parser="liac-arff"
        )
    except (OSError, ValueError) as error:
        raise ResourceError(
            f"{name}: is not in {datasets.get_data_home()}, and OpenML did not deliver it ({error})."
            " Try again with a network, or give a folder that holds its four IDX files."
        ) from error
    rows, queries = (
        Table(
            name, InMemoryColumn(images[span].astype(np.uint8)), InMemoryColumn(labels[span].astype(np.int64))
        )
        for span in (slice(_OPENML_TRAIN_ROWS), slice(_OPENML_TRAIN_ROWS, None))
    )
    return Source(rows, (), queries)
