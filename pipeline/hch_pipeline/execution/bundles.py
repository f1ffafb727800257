"""Driver and scheduler spend some 10 ms on a Dask task, so very many items travel several to one."""

_FEWEST_BUNDLES = 256
_BUNDLES_PER_WORKER = 8
_LARGEST_BUNDLE = 16


def bundles(items: int, workers: int) -> list[slice]:
    """The last ones shrink, so that the workers finish together."""
    workers = max(workers, 1)
    usual = min(items // max(_FEWEST_BUNDLES, _BUNDLES_PER_WORKER * workers), _LARGEST_BUNDLE)
    found, start = [], 0
    while start < items:
        size = max(min(usual, (items - start) // workers), 1)
        found.append(slice(start, start + size))
        start += size
    return found
