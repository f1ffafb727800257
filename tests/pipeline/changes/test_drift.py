import json

import numpy as np
import pytest

from hch_pipeline import add, remove, train, vacuum
from tests.processes import hch_here


def drift(run):
    return json.loads(hch_here("info", run, "--json").stdout)["drift"]


@pytest.mark.parametrize("options", [{"preset": "compact"}, {"preset": "neighbors"}, {"preset": "semantic"}])
def test_drift_is_about_one_for_like_rows_and_high_for_others(digits, tmp_path, caplog, options):
    run = train(digits["train"], tmp_path / "run", bits=32, **options).path
    assert drift(run) is None
    add(run, digits["test"])
    assert drift(run) == pytest.approx(1, abs=0.12)
    assert "retraining would pay" not in caplog.text
    remove(run, range(1500, 1797))
    assert drift(run) is None
    add(run, digits["test"].reshape(-1, 8, 8).transpose(0, 2, 1).reshape(-1, 64))
    assert (high := drift(run)) > 2
    assert "retraining would pay" in caplog.text
    vacuum(run)
    assert drift(run) == high


def test_drift_is_the_ratio_of_the_errors_with_or_without_vectors(tmp_path):
    rng = np.random.default_rng(0)
    rows, unseen, wider = (spread * rng.standard_normal((3000, 16)) for spread in (1, 1, 1.5))
    for no_vectors in (False, True):
        run = train(
            rows, tmp_path / str(no_vectors), preset="compact", bits=16, cells=1, no_vectors=no_vectors
        )
        add(run.path, wider)
        usual, added = (np.square(run.model.decode(run.model.encode(x)) - x).mean() for x in (unseen, wider))
        assert drift(run.path) == pytest.approx(added / usual, rel=0.1)


@pytest.mark.parametrize("no_vectors", [False, True])
def test_a_bad_batch_is_not_hidden_by_good_ones_and_a_small_run_cries_no_wolf(tmp_path, caplog, no_vectors):
    rows = np.random.default_rng(0).normal(size=(4000, 8))
    train(rows[:100], tmp_path, preset="compact", bits=16, no_vectors=no_vectors)
    add(tmp_path, rows[100:3900])
    assert "drift" not in caplog.text
    add(tmp_path, 3 * rows[3900:3930])
    assert "the rows of this add" in caplog.text
