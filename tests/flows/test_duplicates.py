import numpy as np
import pandas as pd
import pytest

from hch import open_run
from tests.processes import wait_until

pytestmark = pytest.mark.slow


def test_duplicates_are_removed_after_a_training_and_after_a_sync(session, scheduler, out, api, tmp_path):
    from hch_flows.training import hch as flow

    rows = np.random.default_rng(0).normal(size=(300, 8))
    (source := tmp_path / "lake").mkdir()
    np.save(source / "0.npy", np.vstack([rows[:200], rows[:3] + 1e-4]))
    cleaning = {"within": 0.01, "apply": True, "out": str(tmp_path / "found.parquet")}
    given = {"source": str(source), "out": str(out), "preset": "neighbors", "scheduler": scheduler}
    with session():
        refused = flow(**given, then_dedup={"apply": True}, return_state=True)
        assert refused.is_failed() and "needs `within`" in refused.message and not out.exists()
        assert flow(**given, then_dedup=cleaning, return_state=True).is_completed()
        assert open_run(out).ids.tolist() == list(range(200))
        np.save(source / "1.npy", np.vstack([rows[50], rows[200:]]))
        assert flow(**given, then_dedup=cleaning, retrain="never", return_state=True).is_completed()
    assert open_run(out).ids.tolist() == [*range(200), *range(204, 304)]
    assert pd.read_parquet(tmp_path / "found.parquet")["id"].tolist() == [50, 203]
    wait_until(lambda: "hch-dedup" in [each["name"] for each in api.post("flows/filter")])
