"""The methods, by the names that a command line gives them."""

import json
from pathlib import Path

from benchmarks.peers.faiss_indexes import FaissHnsw, FaissRabitq, FaissRabitqAlone, FaissScalar
from benchmarks.peers.libraries import Lorann, Rabitq, Scann, Symphony, Turbovec
from benchmarks.peers.method import Method
from benchmarks.peers.ours import Hch, HchFine, HchTarget

METHODS: dict[str, type[Method]] = {
    "hch": Hch,
    "fine": HchFine,
    "target": HchTarget,
    "scann": Scann,
    "rabitqlib": Rabitq,
    "symqg": Symphony,
    "lorann": Lorann,
    "hnsw": FaissHnsw,
    "faiss": FaissRabitq,
    "turbovec": Turbovec,
    "sq": FaissScalar,
    "rabitq": FaissRabitqAlone,
}


def method_named(name: str, source: Path, metric: str, work: Path) -> Method:
    kind, _, numbers = name.partition(":")
    return METHODS[kind](source, metric, work / name.replace(":", "-"), tuple(json.loads(f"[{numbers}]")))
