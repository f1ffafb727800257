import pickle

import numpy as np
import pytest

from hch_core.errors import InputError
from hch_storage.sources.opening import open_source
from hch_storage.sources.read_options import ReadOptions
from hch_storage.tables import columns
from hch_storage.tables.columns import read_all


@pytest.fixture(autouse=True, scope="module")
def small_pieces():
    """Pieces of a few rows, so that small files cross every boundary that large ones do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "PIECE_BYTES", 256)
        yield


@pytest.fixture(scope="session")
def rows():
    return np.random.default_rng(0).normal(size=(30, 5))


@pytest.fixture(scope="session")
def classes():
    return np.random.default_rng(1).permutation(30) % 3


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    """A folder for property tests, whose examples overwrite one file."""
    return tmp_path_factory.mktemp("examples")


@pytest.fixture(scope="session")
def assert_holds():
    """Check a column's whole contract against the array that it should hold."""

    def check(column, expected):
        column, expected = pickle.loads(pickle.dumps(column)), np.asarray(expected)
        assert column.shape == expected.shape
        assert column.dtype.isnative
        for start, stop in ((0, len(expected)), (len(expected) // 3, 2 * len(expected) // 3 + 1)):
            pieces = list(column.pieces(start, stop))
            assert all(piece.flags.c_contiguous and piece.dtype == column.dtype for piece in pieces)
            np.testing.assert_array_equal(np.concatenate(pieces), expected[start:stop])

    return check


@pytest.fixture(scope="session")
def refusal():
    """The message with which a file is refused, when it is opened or read."""

    def message(path, **choices):
        with pytest.raises(InputError) as caught:
            read_all(open_source(path, ReadOptions(**choices)).rows.vectors)
        assert str(path.parent) in str(caught.value)
        return str(caught.value)

    return message
