from threadpoolctl import threadpool_info, threadpool_limits

from hch_core.numerics.threads import serial_blas


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_overlapping_users_of_serial_blas_leave_it_as_they_found_it():
    """Threads do not leave in the reverse order of their coming."""
    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), serial_blas(), serial_blas()
        first.__enter__()
        during = blas_threads()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == during != before
        second.__exit__(None, None, None)
        assert blas_threads() == before
