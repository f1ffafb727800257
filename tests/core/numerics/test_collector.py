import gc

import pytest

from hch_core.numerics.collector import collector_paused


@pytest.mark.parametrize("is_enabled", [True, False])
def test_pauses_that_overlap_leave_the_collector_as_it_was_once_the_last_has_ended(is_enabled, request):
    request.addfinalizer(gc.enable)
    (gc.enable if is_enabled else gc.disable)()
    first, second = collector_paused(), collector_paused()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert not gc.isenabled()
    second.__exit__(None, None, None)
    assert gc.isenabled() == is_enabled
