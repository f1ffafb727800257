import pytest

from benchmarks.simulation import Cluster, grown, simulated
from benchmarks.tracing import Phase


def phase(tasks, seconds=1.0, before=0.0, size=0, overhead=0.0):
    return Phase("work", before, [seconds] * tasks, [size] * tasks, overhead)


@pytest.mark.parametrize(("workers", "expected"), [(1, 105), (10, 15), (30, 9), (1000, 6)])
def test_equal_tasks_run_in_waves_after_the_drivers_own_work(workers, expected):
    assert simulated([phase(100, before=5)], Cluster(workers)) == expected


def test_the_store_and_the_scheduler_bound_what_more_workers_gain():
    assert simulated([phase(100, 0, size=10)], Cluster(100, store=50)) == pytest.approx(100 * 10 / 50)
    assert simulated([phase(100, 0, overhead=0.5)], Cluster(100)) == pytest.approx(100 * 0.5)


def test_each_measure_goes_on_growing_by_its_own_power_of_the_rows():
    (largest,) = grown([phase(2, 1, before=3)], [phase(8, 2, before=3)], between=4, beyond=16)
    assert largest.seconds == pytest.approx([8] * 128)
    assert largest.before == pytest.approx(3)
