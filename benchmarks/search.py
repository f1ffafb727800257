"""Hamming search beside faiss, on equal threads, over synthetic codes of the Place set's size."""

import argparse
import subprocess
from functools import partial

import faiss
import numpy as np

from benchmarks import standin
from benchmarks.measuring import VERSUS, duration, hch, heading, timed, versus
from hch_core import HCH, HammingIndex
from hch_core.arrays import Codes

_QUERIES = 1000


def standin_codes(bits: int, preset: str) -> tuple[Codes, Codes]:
    model = HCH(bits, preset).fit(next(standin.pieces(standin.ROWS, standin.COLUMNS, 0))[0])
    stored, asking = (
        np.concatenate([model.transform(rows) for rows, _ in standin.pieces(count, standin.COLUMNS, seed)])
        for seed, count in enumerate((standin.ROWS, _QUERIES))
    )
    return stored, asking


def top_100(codes: Codes, queries: Codes, threads: int) -> None:
    bits = 8 * codes.shape[1]
    index, peer = HammingIndex(codes), faiss.IndexBinaryFlat(bits)
    peer.add(codes)
    for what, asking, repeats in (("1,000 queries", queries, 3), ("one query", queries[:1], 20)):
        ours, found = timed(partial(index.search, asking, 100, threads), repeats)
        theirs, expected = timed(partial(peer.search, asking, 100), repeats)
        np.testing.assert_array_equal(found[0], expected[0])
        versus(f"top 100, {bits} bits, {what}, {threads} thread(s)", ours, "`IndexBinaryFlat`", theirs)


def radius_2(codes: Codes, queries: Codes, preset: str, threads: int) -> None:
    index, peer = HammingIndex(codes), faiss.IndexBinaryMultiHash(64, 3, 21)
    building, _ = timed(lambda: index.search_radius(queries, 2, threads))
    peer_building, _ = timed(lambda: peer.add(codes))
    ours, (offsets, _, ids) = timed(lambda: index.search_radius(queries, 2, threads), 5)
    theirs, (limits, _, expected) = timed(lambda: peer.range_search(queries, 3), 5)  # its bound is exclusive
    np.testing.assert_array_equal(offsets, limits)
    np.testing.assert_array_equal(np.sort(ids), np.sort(expected))
    what = f"radius 2, `{preset}` codes, {len(ids) / len(queries):,.1f} hits a query, {threads} thread(s)"
    versus(what, ours, "`IndexBinaryMultiHash`", theirs)
    versus("the same, with building the tables", building, "`IndexBinaryMultiHash`", peer_building + theirs)


def main(parts: list[str], thread_counts: list[int]) -> None:
    heading(*VERSUS)
    for bits, preset in ((64, "neighbors"), (64, "semantic"), (256, "neighbors")):
        ranks, looks_up = "top" in parts and preset == "neighbors", "radius" in parts and bits == 64
        if not (ranks or looks_up):
            continue
        codes, queries = standin_codes(bits, preset)
        HammingIndex(codes[:9999]).search_radius(queries, 2)  # loads the kernels
        for threads in thread_counts:
            faiss.omp_set_num_threads(threads)
            if ranks:
                top_100(codes, queries, threads)
            if looks_up:
                radius_2(codes, queries, preset, threads)
    print(
        "\n`hch --help`:", duration(timed(lambda: subprocess.run(hch("--help"), capture_output=True), 5)[0])
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=("top", "radius"), default=["top", "radius"])
    parser.add_argument("--threads", dest="thread_counts", type=int, nargs="+", default=[1, 2], metavar="N")
    main(**vars(parser.parse_args()))
