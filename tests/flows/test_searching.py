import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from tests.processes import hch, wait_until

pytestmark = pytest.mark.slow


def test_a_search_of_each_row_follows_a_compact_training_as_a_flow_of_its_own(
    session, scheduler, source, out, api, tmp_path
):
    from hch_flows.training import hch as flow

    following = {"out": str(tmp_path / "near.parquet"), "k": 3, "rescore": "exact", "scheduler": scheduler}
    given = {"source": str(source), "out": str(out), "preset": "compact", "scheduler": scheduler}
    with session():
        refused = flow(**given, then_search=following | {"within": "near"}, return_state=True)
        assert refused.is_failed() and "within" in refused.message and not out.exists()
        assert flow(**given, then_search=following, return_state=True).is_completed()
    rows, hits = np.load(source)["vectors"], pd.read_parquet(tmp_path / "near.parquet")
    np.testing.assert_allclose(hits["distance"], np.sort(cdist(rows, rows))[:, 1:4].ravel(), rtol=1e-5)
    wait_until(lambda: "hch-search" in [each["name"] for each in api.post("flows/filter")])

    hch(
        "search",
        out,
        "--self",
        "-k",
        3,
        "--rescore",
        "exact",
        "--prefect",
        "--out",
        tmp_path / "again.parquet",
        env=api.env,
    )
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "again.parquet"), hits)
