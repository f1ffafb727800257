import logging
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

from hch_storage import open_run
from tests.flows.servers import dask_cluster
from tests.processes import free_port, wait_until

pytestmark = pytest.mark.slow


@contextmanager
def upon(words, action):
    """Do `action` in the midst of a training, when it logs `words`."""
    handler = logging.Handler()
    handler.emit = lambda record: record.getMessage().startswith(words) and action()
    logging.getLogger("hch").addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger("hch").removeHandler(handler)


def messages(api, state):
    return [log["message"] for log in api.of_run("logs", state.state_details.flow_run_id)]


def interrupt():
    raise KeyboardInterrupt


def test_a_stage_that_loses_its_scheduler_is_retried_and_resumes(train, api, tmp_path):
    with ExitStack() as cluster:
        address = cluster.enter_context(dask_cluster(port := free_port()))
        with (
            upon("iteration 2:", cluster.close),
            upon("Resuming", lambda: cluster.enter_context(dask_cluster(port))),
        ):
            state = train(scheduler=address)
    said = messages(api, state)
    assert any("Retry 1/" in message for message in said)
    assert [sum(message.startswith(f"iteration {n}:") for message in said) for n in (1, 2, 3)] == [1, 1, 1]
    undisturbed = train(out=str(tmp_path / "other")).result()
    np.testing.assert_array_equal(open_run(state.result()).codes, open_run(undisturbed).codes)


def test_the_next_flow_run_resumes_one_that_crashed(train, api, out):
    with upon("iteration 1:", interrupt), pytest.raises(KeyboardInterrupt):
        train()
    (begun,) = out.glob("0*")
    state = train()
    assert Path(state.result()) == begun
    assert "Resuming after features" in messages(api, state)


def test_damage_to_an_unfinished_run_fails_once_and_the_next_run_starts_afresh(train, out):
    with upon("iteration 1:", interrupt), pytest.raises(KeyboardInterrupt):
        train()
    (begun,) = out.glob("0*")
    for file in filter(Path.is_file, (begun / "scratch").rglob("*")):
        file.write_bytes(b"")
    assert "is empty" in train().message
    assert Path(train().result()) != begun


def test_bad_input_is_not_retried_and_leaves_no_run(train, api, out, source, digits):
    rows = digits["train"][:300].copy()
    rows[17, 3] = np.nan
    np.savez(source, vectors=rows)
    state = train()
    assert "row 17" in state.message
    run = state.state_details.flow_run_id
    (failed,) = wait_until(lambda: [t for t in api.of_run("task_runs", run) if t["state_name"] == "Failed"])
    assert (failed["name"], failed["run_count"]) == ("ingest", 1)
    assert not any("Traceback" in message for message in messages(api, state))
    assert not out.exists()


def test_a_library_s_error_is_logged_without_the_credentials_that_it_quotes(train, api):
    def fail_once():
        hook.close()
        raise OSError("no answer from s3://key:hush-hush@bucket/object")

    with ExitStack() as hook:
        hook.enter_context(upon("iteration 1:", fail_once))
        state = train()
    said = "\n".join(messages(api, state))
    assert state.is_completed()
    assert "s3://bucket/object" in said and "hush-hush" not in said


def test_a_run_comes_through_an_outage_of_s3_and_leaves_no_claim(
    train, api, bucket, proxy, source, monkeypatch
):
    """The store is back only once the stage has failed, and has failed to give its claim back."""
    monkeypatch.setattr("hch_flows.training.RETRY_DELAYS", (0, 0, 0))
    retries = logging.Handler()
    retries.emit = lambda record: "Retry 1/" in record.getMessage() and proxy.recover()
    monkeypatch.setattr(
        logger := logging.getLogger("prefect.task_runs"), "handlers", [*logger.handlers, retries]
    )
    bucket.files.put(str(source), f"{bucket.url}/rows.npz")
    proxy.fail(503, "GET", "rows.npz")
    with upon("iteration 1:", lambda: proxy.fail(500)):
        state = train(source=f"{bucket.url}/rows.npz", out=f"{bucket.url}/runs", scheduler=None, workers=1)
    assert state.is_completed(), state.message
    assert sum("Retry 1/" in message for message in messages(api, state)) == 2
    assert len(open_run(f"{bucket.url}/runs").codes) > 200
    assert not [name for name in bucket.files.find(bucket.url) if ".claim" in name]


def test_without_the_place_file_the_flow_says_where_to_put_it(train, out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HCH_PLACE_SOURCE", raising=False)
    message = train(source="place").message
    assert message.startswith(f"{tmp_path}/data/Places205_AlexNet_fc7_PCA128.mat: no such file")
    assert "HCH_PLACE_SOURCE" in message
    assert not out.exists()
