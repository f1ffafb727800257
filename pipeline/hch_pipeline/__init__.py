"""Training, changing and searching runs. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from hch_core.lazy import lazy_names

if TYPE_CHECKING:
    from hch_pipeline.operations.add import add
    from hch_pipeline.operations.dedup import dedup
    from hch_pipeline.operations.index import index
    from hch_pipeline.operations.remove import remove, vacuum
    from hch_pipeline.operations.rollback import rollback
    from hch_pipeline.operations.search import search
    from hch_pipeline.operations.sync import sync
    from hch_pipeline.operations.train import train
    from hch_pipeline.operations.update import update

__all__ = ["add", "dedup", "index", "remove", "rollback", "search", "sync", "train", "update", "vacuum"]
__getattr__ = lazy_names(
    __name__,
    train="operations.train",
    add="operations.add",
    dedup="operations.dedup",
    index="operations.index",
    remove="operations.remove",
    vacuum="operations.remove",
    rollback="operations.rollback",
    search="operations.search",
    sync="operations.sync",
    update="operations.update",
)
