import pytest

from hch_pipeline.execution.bundles import bundles


@pytest.mark.parametrize("workers", [0, 1, 2, 100])
@pytest.mark.parametrize("count", [0, 1, 511, 512, 3001, 30_000])
def test_bundles_hold_every_item_once_and_in_order(count, workers):
    items = list(range(count))
    assert [item for span in bundles(count, workers) for item in items[span]] == items


def test_many_items_make_few_tasks_and_each_worker_ends_on_a_single_item():
    sizes = [span.stop - span.start for span in bundles(30_000, 100)]
    assert len(sizes) < 3000
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[-100:] == [1] * 100
