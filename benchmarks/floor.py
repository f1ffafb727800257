"""The time that the method's matrix products alone would take, stage by stage."""

import numpy as np

from benchmarks.measuring import Training, heading, line, timed
from hch_core.method.contrast import PAIRS
from hch_core.numerics.kmeans import ROUNDS
from hch_core.numerics.threads import serial_blas
from hch_core.settings import Settings


def flops_per_second() -> float:
    """Of one core, on a large float32 product."""
    square = np.ones((2048, 2048), np.float32)
    with serial_blas():
        return 2 * 2048**3 / timed(lambda: square @ square, 5)[0]


def multiplications(training: Training, settings: Settings) -> dict[str, float]:
    """For a run of the `semantic` preset."""
    summaries, m, b = training.summaries, settings.anchors, settings.bits
    (n, d), p = summaries["ingest"]["data"]["arrays"]["vectors"]["shape"], summaries["reduce"]["components"]
    sample, encoding = sum(rows for _, rows in summaries["reduce"]["sample"]), d * p + m * p + p * b
    return {
        "ingest": 0,
        "reduce": sample * d * (d + p),
        "decision feature": p * 3000 * settings.landmarks**2,
        "partition": (n * d + summaries["partition"]["block_pairs"]) * p,
        "features": (ROUNDS * sample + n) * m * p + n * p * b,
        "alternate": len(summaries["alternate"]["objective"]) * 2 * min(n, 1 << 20) * b * b,
        "refine": summaries["refine"]["steps"] * PAIRS * b * (8 * p + 6 * PAIRS) + sample * encoding,
        "encode": n * encoding,
        "evaluate": training.scores["recall_queries"] * n * d,
    }


def print_stages(training: Training, workers: int) -> None:
    speed = flops_per_second()
    floors = {
        name: 2 * count / speed / workers for name, count in multiplications(training, Settings.of()).items()
    }
    heading("stage", "seconds", f"floor at {speed / 1e9:.0f} GFLOPS a core")
    for name, seconds in training.stage_seconds.items():
        line(name, f"{seconds:.1f}", f"{floors[name]:.1f}")
    line("start and stop", f"{training.seconds - sum(training.stage_seconds.values()):.1f}", "")
    line("all", f"{training.seconds:.1f}", f"{sum(floors.values()):.1f}")
