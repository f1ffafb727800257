"""HCH's own runs: with vectors, with fine codes, and for a target recall."""

import subprocess
from pathlib import Path
from typing import ClassVar

from benchmarks.measuring import hch
from benchmarks.peers.method import Method, Tuned
from benchmarks.sets import K
from hch_storage.objects.location import Location


class Hch(Method):
    """hch:BITS, hch:BITS,CELLS or hch:BITS,CELLS,LISTS"""

    title = "HCH"
    depths = (12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024)
    rescore: ClassVar[str] = "exact"

    @property
    def flags(self) -> list[str]:
        named = zip(("bits", "cells", "lists"), self.numbers, strict=False)
        return [f"--{name}={number}" for name, number in named]

    def bytes_per_row(self) -> float:
        """The whole folder, but for the model."""
        models = (file.stat() for file in Path(self.file).glob("*/*model.*"))
        return (Location(self.file).total_bytes() - sum(each.st_size for each in models)) / len(self.rows)

    def build(self) -> None:
        command = hch(
            "train",
            self.source,
            "--out",
            self.file,
            "--preset=compact",
            f"--metric={self.metric}",
            *self.flags,
        )
        subprocess.run([*command, "--overwrite"], check=True, stdout=subprocess.DEVNULL)

    def load(self) -> Tuned:
        from hch_storage import open_run

        search = open_run(self.file).search
        return lambda nprobe, shortlist: (
            lambda queries: (
                search(queries, K, nprobe=nprobe, rescore=self.rescore, shortlist=shortlist, n_jobs=1).ids
            )
        )


class HchFine(Hch):
    """fine:BITS,FINE_BITS, without vectors"""

    rescore = "fine"

    @property
    def flags(self) -> list[str]:
        bits, fine_bits = self.numbers
        return [f"--bits={bits}", f"--fine-bits={fine_bits}", "--cells=1", "--no-vectors", "--no-spill"]


class HchTarget(Hch):
    """target:RECALL"""

    depths = (32, 64, 128, 256, 512, 1024, 2048)
    rescore = "fine"

    @property
    def flags(self) -> list[str]:
        return [f"--target-recall={self.numbers[0]}"]
