"""What `hch serve` and a failed flow run print."""

import logging

import pytest

from hch_core.errors import InputError
from hch_flows import deployments
from hch_flows.steps import flow_outcome


def announced(source, monkeypatch):
    said = []
    monkeypatch.setattr(deployments.log, "info", said.append)
    monkeypatch.setattr(deployments.log, "warning", said.append)
    nightly = {"slug": "nightly", "cron": "0 2 * * *", "timezone": "UTC"}
    entry = {"name": "sync", "entrypoint": "flow", "parameters": {"out": "runs"}, "schedules": [nightly]}
    deployment = deployments._deployment(entry, {"source": source}, "5 4 * * *", True)
    deployments._announce([deployment], "sync", "http://127.0.0.1/api")
    return "\n".join(said)


@pytest.mark.parametrize(
    ("source", "is_missing"),
    [("absent/", True), ("place", True), ("present", False), ("digits", False), ("present/*.npy", False)],
)
def test_serve_names_its_schedule_and_warns_of_a_missing_source(source, is_missing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HCH_PLACE_SOURCE", raising=False)
    (tmp_path / "present").mkdir()
    said = announced(source, monkeypatch)
    assert "hch/sync has the schedule '5 4 * * *', in UTC" in said
    assert ("sync would fail now" in said) == is_missing


def test_bad_input_is_not_logged_again_with_a_traceback_but_a_fault_of_the_code_is():
    def work():
        raise InputError("bad")

    def is_logged(error):
        record = logging.makeLogRecord({"exc_info": (type(error), error, None)})
        return bool(logging.getLogger("prefect.flow_runs").filter(record))

    state = flow_outcome(work)
    assert (state.message, is_logged(state.data), is_logged(KeyError())) == ("bad", False, True)
