"""Users' files, and the run folder. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from hch_core.lazy import lazy_names

if TYPE_CHECKING:
    from hch_storage.folder.model_file import load_model, save_model
    from hch_storage.run import open_run

__all__ = ["load_model", "open_run", "save_model"]
__getattr__ = lazy_names(
    __name__, load_model="folder.model_file", save_model="folder.model_file", open_run="run"
)
