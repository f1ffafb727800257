"""What a vacuum, or a training in place, must keep."""

import numpy as np
import pytest
import zarr

from hch_core import InputError
from hch_pipeline import add, remove, train, vacuum
from hch_pipeline.training import Training
from hch_storage import open_run
from tests.run_files import data_of

BYTES = np.random.default_rng(0).integers(0, 256, (40, 6), dtype=np.uint8)
LABELS = np.arange(40) % 3
SETTINGS = {"preset": "compact", "bits": 16, "metric": "euclidean"}


@pytest.fixture
def folder(tmp_path):
    train(BYTES, tmp_path / "run", labels=LABELS, **SETTINGS)
    return tmp_path / "run"


@pytest.mark.parametrize(("value", "merged"), [(7.0, 41), (7.5, 40), (-1.0, 40), (1e6, 40)])
def test_a_vacuum_keeps_the_stored_type_and_every_value(folder, value, merged):
    add(folder, row := np.full((1, 6), value), labels=[0])
    vacuum(folder)
    stored = zarr.open_array(data_of(folder) / "vectors")
    assert (stored.dtype, stored.shape[0]) == (np.uint8, merged)
    hits = open_run(folder).search(np.vstack([BYTES, row]), k=1, rescore="exact")
    assert hits.ids[:, 0].tolist() == list(range(41))
    assert not hits.distances.any()


def test_a_vacuum_waits_for_an_unfinished_training(folder, monkeypatch):
    def stop(training):
        raise KeyboardInterrupt

    remove(folder, [3])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Training, "_encode", stop)
        train(BYTES[10:], folder, overwrite=True, **SETTINGS)
    with pytest.raises(InputError, match="unfinished training"):
        vacuum(folder)
    monkeypatch.setattr(Training, "_ingest", stop)  # which a training that began again would reach
    assert len(train(BYTES[10:], folder, overwrite=True, **SETTINGS)) == 30


@pytest.mark.parametrize("remedy", [{"labels": [*LABELS, 0]}, {"label_column": "none"}])
def test_training_in_place_drops_labels_only_when_told_to(folder, remedy):
    add(folder, 255 - BYTES[:1])
    with pytest.raises(InputError, match="1 of its 41 rows have no label"):
        train(folder, folder, overwrite=True, **SETTINGS)
    labels = (
        train(folder, folder, overwrite=True, **SETTINGS, **remedy).search(BYTES, 1, rescore="exact").labels
    )
    assert labels[:, 0].tolist() == LABELS.tolist() if "labels" in remedy else labels is None


def test_training_in_place_keeps_labels_once_the_unlabelled_rows_are_gone(folder):
    add(folder, 255 - BYTES[:1])
    remove(folder, [40])
    run = train(folder, folder, overwrite=True, **SETTINGS)
    assert run.search(BYTES, 1, rescore="exact").labels[:, 0].tolist() == LABELS.tolist()
