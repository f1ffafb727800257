import pytest

from hch_cli.summary import run_summary
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location
from tests.released.conftest import RELEASED


@pytest.mark.parametrize(("recall", "advised"), [(0.33, True), (0.34, False)])
def test_a_recall_under_a_third_is_explained_and_compact_is_named(recall, advised):
    reader = open_reader(Location.of(RELEASED / "v1/neighbors"))
    reader.record.stages["evaluate"]["summary"]["scores"]["recall"] = recall
    assert ("--preset compact" in " ".join(run_summary(reader, "run").split())) == advised


def test_the_default_preset_names_the_one_for_true_neighbours_in_a_line():
    lines = run_summary(open_reader(Location.of(RELEASED / "v1/semantic")), "run").splitlines()
    assert sum("For the true neighbours, use --preset compact." in line for line in lines) == 1
