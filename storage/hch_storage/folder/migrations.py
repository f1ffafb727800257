"""From each version of run.json and model.npz to the next. Released files never change, nor do these."""

import numpy as np

from hch_storage.objects.formats import Content

_DEFAULTS_1 = dict(
    bits=64,
    preset="semantic",
    seed=0,
    train_rows=None,
    components=96,
    landmarks=128,
    varsigma=1e-3,
    sigma=1.0,
    block_rows=4096,
    candidates=20,
    graph_neighbors=10,
    alpha="auto",
    anchors=2048,
    iterations=5,
    sweeps=4,
)
_PRESETS_1 = {
    "semantic": dict(metric="cosine", hyper_classes=2, lam=0.3, whiten=0.2, smoothing=8.0, init="itq"),
    "neighbors": dict(metric="euclidean", hyper_classes=2, lam=5.0, whiten=0.12, smoothing=0.0, init="itq"),
    "paper": dict(metric="cosine", hyper_classes=5, lam=1.0, whiten=0.0, smoothing=0.0, init="pca"),
}


def record_1_to_2(record: Content) -> Content:
    """Version 2 names the code that began the run, the settings that were given, and a checkpoint's stage."""
    given = []
    if settings := record["request"]["settings"]:
        beta = 0.1 * settings["lam"] / max(settings["hyper_classes"] - 1, 1)
        defaults = _DEFAULTS_1 | _PRESETS_1[settings["preset"]] | {"beta": beta}
        given = [name for name, default in defaults.items() if settings[name] != default]
    checkpoint = record["checkpoint"] and record["checkpoint"] | {"stage": "alternate"}
    return record | {"code": "", "checkpoint": checkpoint, "request": record["request"] | {"given": given}}


def record_3_to_4(record: Content) -> Content:
    """Version 4 is of a training alone. What an older record says of changes is set apart, for `older.py`."""
    defaults = dict(added=[], removed=[], history={}, carried="", added_error=[0, 0], rewrites="", folder="")
    older = {name: record.get(name, default) for name, default in defaults.items()}
    return {name: value for name, value in record.items() if name not in older} | {"older": older}


def model_2_to_3(arrays: Content) -> Content:
    """Version 3 names its metric."""
    metrics = (
        {"metric": np.array("cosine" if arrays["cosine"] else "euclidean")} if "cosine" in arrays else {}
    )
    return {name: array for name, array in arrays.items() if name != "cosine"} | metrics
