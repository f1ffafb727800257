"""Size and speed at a recall of .95 without the vectors: `--target-recall` beside rabitqlib; one thread."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.embeddings import Task, built, measure, rate_at
from benchmarks.measuring import heading, line, timed
from benchmarks.peers.method import Method
from benchmarks.peers.ours import HchFine, HchTarget
from benchmarks.sets import HELP
from hch_storage import open_run
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location

_RECALL = 0.95


def print_run(method: Method, task: Task) -> None:
    reader = open_reader(Location(method.file))
    assert reader.training.fine and reader.index
    seconds = {name: stage["seconds"] for name, stage in reader.record.stages.items()}
    mapped = reader.index.first_part.entry["bytes"] / reader.rows + reader.training.fine_coder.row_bytes
    took, hits = timed(partial(open_run(method.file).search, task.queries, recall=_RECALL, n_jobs=1), 2)
    heading(method.folder.name, "figure")
    line("its codes", f"{reader.model.bits} bits, and {reader.training.fine.bits:.2f} fine bits a column")
    line("bytes a row that a search maps", f"{mapped:.0f}")
    line("the folder over the source", f"{reader.root.total_bytes() / task.source.stat().st_size:.2f}")
    line("training, over its other stages", f"{1 / (1 - seconds['fine'] / sum(seconds.values())):.2f}")
    line(
        f"`recall={_RECALL}`",
        f"finds {task.recall(hits.ids):.3f}, {len(hits.ids) / took:,.0f} queries a second",
    )


def main(source: Path, work: Path, names: list[str], last: int | None, rounds: int) -> None:
    task = Task.of(source, work.resolve(), None, last)
    methods = {name: built(name, task) for name in [f"target:{_RECALL}", *names]}
    for method in methods.values():
        if isinstance(method, HchFine | HchTarget):
            print_run(method, task)
    results = measure(methods, task, rounds) if rounds else {}
    heading("index", "bytes a row", "best recall", f"queries a second at {_RECALL} (alone)", "build, s")
    for name, result in results.items():
        batch, alone = (rate_at(result["points"], way, _RECALL) for way in ("batch", "alone"))
        best = max(point["recall"] for point in result["points"])
        rates = f"{batch:,.0f} ({alone:,.0f})" if batch else "not reached"
        line(
            f"`{name}`",
            f"{methods[name].bytes_per_row():.0f}",
            f"{best:.3f}",
            rates,
            f"{result['built']:,.0f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help=HELP)
    parser.add_argument("work", type=Path, help="a folder that keeps the indexes")
    parser.add_argument("names", nargs="*", help="other indexes, as `benchmarks.embeddings` names them")
    parser.add_argument("--last", type=int, metavar="N", help="use only the last N rows")
    parser.add_argument(
        "--rounds", type=int, default=2, metavar="N", help="of timing; 0 measures only the run"
    )
    main(**vars(parser.parse_args()))
