import numpy as np
import pytest

from hch_core.numerics.threads import on_threads
from hch_core.training.exchange import by_key, in_batches, inboxes, send
from hch_core.training.memory import MemoryWorkspace
from hch_core.training.store import Piece
from hch_core.training.trees import folded, joined, merged, summed


@pytest.fixture
def store():
    return MemoryWorkspace(np.empty((0, 1)))


@pytest.mark.parametrize("count", [1, 16, 17, 300])
def test_a_tree_adds_every_term_once_and_leaves_nothing(store, count):
    total = folded(on_threads(1), store, "sums", lambda n: {"n": np.array([n, 1])}, range(count), summed)
    assert total["n"].tolist() == [count * (count - 1) // 2, count]
    assert not store.saved


def test_merging_keeps_the_rows_in_order(store):
    for number in range(500):
        store.save(str(number), rows=np.arange(3) + 3 * number)
    pieces = merged(on_threads(1), store, [Piece(str(number), 3) for number in range(500)], 400)
    assert len(pieces) <= 32 and max(piece.rows for piece in pieces) <= 400
    assert joined(store, pieces)["rows"].tolist() == list(range(1500))


def test_each_row_reaches_the_inbox_of_its_key_through_one_object_a_sender(store):
    rows = np.random.default_rng(0).integers(1000, size=(5, 200))
    sent = by_key(send(store, "level", sender, own, own % 7, 10) for sender, own in enumerate(rows))
    assert len(store.saved) == len(rows)
    for key, lines in sent.items():
        boxes = inboxes(store, "level", "inboxes", in_batches(lines, 50))
        received = [np.concatenate(inbox.pieces(store)) for inbox in boxes]
        assert max(map(len, received)) <= 50
        assert np.concatenate(received).tolist() == rows[rows % 7 == key].tolist()
