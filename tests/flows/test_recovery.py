"""`hch serve` after a reboot, and through an outage of the Prefect server."""

import json
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from uuid import UUID

import psutil
import pytest

from hch_storage import open_run
from hch_storage.objects.processes import this_process
from tests.flows.servers import PLACE_FILE, Api, prefect_server, prefect_settings, write_place
from tests.processes import free_port, listening, running, wait_until

pytestmark = pytest.mark.slow

SMALL = ("-p", "preset=neighbors", "-p", "bits=16", "-p", "workers=1")
PATIENCE = 300


@contextmanager
def serving(folder, env):
    """`hch serve`, which ends as in a reboot: all its processes at once, with no time to tell anyone."""
    with (
        (log := folder / "serve.log").open("w") as file,
        running("hch", "serve", *SMALL, env=env, cwd=folder, stdout=file, stderr=file) as process,
    ):
        try:
            wait_until(lambda: "Serving" in log.read_text() or process.poll() is not None, PATIENCE)
            assert process.poll() is None, log.read_text()
            yield log
        finally:
            family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
            for act in (psutil.Process.suspend, psutil.Process.kill):
                for member in family:
                    with suppress(psutil.NoSuchProcess):
                        act(member)


def start_place(api):
    deployment = api.get("deployments/name/hch/train-place")["id"]
    return api.post(f"deployments/{deployment}/create_flow_run", state={"type": "SCHEDULED"})["id"]


def ending(api, run):
    wait_until(lambda: api.get(f"flow_runs/{run}")["end_time"], PATIENCE, every=0.5)
    return api.get(f"flow_runs/{run}")["state_type"]


def test_after_a_reboot_the_dead_run_is_crashed_and_the_next_resumes_its_folder(tmp_path):
    write_place(tmp_path / "data" / PLACE_FILE)
    port = free_port()
    env = prefect_settings(tmp_path / "prefect") | {"PREFECT_SERVER_API_PORT": str(port)}
    api = Api(f"http://127.0.0.1:{port}/api", env)
    with serving(tmp_path, env) as log:
        dead = start_place(api)
        wait_until(lambda: "ingest: done" in log.read_text(), PATIENCE)
    wait_until(lambda: not listening(port))
    (begun,) = (tmp_path / "runs/place").glob("0001-*")
    with serving(tmp_path, env) as log:
        assert ending(api, start_place(api)) == "COMPLETED"
        assert api.get(f"flow_runs/{dead}")["state_type"] == "CRASHED"
        assert "RUNNING" not in [task["state_type"] for task in api.of_run("task_runs", dead)]
    assert "Resuming after" in log.read_text()
    assert open_run(tmp_path / "runs/place").path == str(begun)


@pytest.mark.long
def test_serving_outlasts_an_outside_server_that_comes_back_with_nothing(tmp_path):
    port = free_port()
    with ExitStack() as first:
        api = first.enter_context(prefect_server(tmp_path / "first", port))
        with serving(tmp_path, api.env | {"PREFECT_CLIENT_MAX_RETRIES": "1"}) as log:
            wait_until(lambda: api.get("deployments/name/hch/train")["status"] == "READY", every=0.5)
            first.close()
            wait_until(lambda: "Waiting for it" in log.read_text(), PATIENCE)
            with prefect_server(tmp_path / "second", port):
                wait_until(lambda: len(api.post("deployments/filter")) == 2, PATIENCE, every=0.5)
                assert api.get("deployments/name/hch/train-place")["schedules"][0]["active"]
                assert ending(api, run := start_place(api)) == "FAILED"  # it ran, and has no file to train on
                assert PLACE_FILE in api.get(f"flow_runs/{run}")["state"]["message"]
                assert log.read_text().count("Waiting for it") == 1


@pytest.fixture
def deployment(api, session):
    flow = api.post("flows/", name="watched")["id"]
    deployment = api.post("deployments/", name="one-at-a-time", flow_id=flow, concurrency_limit=1)["id"]
    yield deployment
    api.request("DELETE", f"deployments/{deployment}")


def under_way(api, deployment, *states):
    run = api.post(f"deployments/{deployment}/create_flow_run", state={"type": "SCHEDULED"})["id"]
    for state in ("PENDING", *states):
        assert api.post(f"flow_runs/{run}/set_state", state={"type": state})["status"] == "ACCEPT"
    return run


def beat(api, run, **process):
    api.request("PATCH", f"flow_runs/{run}/labels", {"hch.heartbeat": json.dumps(process | {"try": 1})})


def watching(deployment):
    from hch_flows.liveness import RunWatch

    return RunWatch([UUID(deployment)])


def state_after(api, run, watch, sweeps):
    for _ in range(sweeps):
        watch.sweep()
    return api.get(f"flow_runs/{run}")["state_type"]


def test_a_run_on_another_machine_lives_while_it_beats(api, deployment):
    run, watch = under_way(api, deployment, "RUNNING"), watching(deployment)
    for number in range(3):
        beat(api, run, machine="another", beat=number)
        assert state_after(api, run, watch, 5) == "RUNNING"
    assert state_after(api, run, watch, 5) == "CRASHED"
    under_way(api, deployment)  # the slot is free


def test_a_run_on_this_machine_lives_as_long_as_its_process(api, deployment):
    run, watch = under_way(api, deployment, "RUNNING", "CANCELLING"), watching(deployment)
    beat(api, run, **this_process())
    assert state_after(api, run, watch, 11) == "CANCELLING"
    beat(api, run, **this_process() | {"boot_start": "earlier/1"})  # another process now has its number
    assert state_after(api, run, watch, 1) == "CANCELLED"


def test_a_run_that_has_yet_to_start_gets_longer_unless_it_was_found_so(api, deployment):
    watch = watching(deployment)
    watch.sweep()
    run = under_way(api, deployment)
    assert state_after(api, run, watch, 11) == "PENDING"
    assert state_after(api, run, watching(deployment), 10) == "CRASHED"


def test_a_slot_that_no_run_holds_is_freed(api, deployment):
    limit = api.get(f"deployments/{deployment}")["global_concurrency_limit"]["id"]
    api.request("PATCH", f"v2/concurrency_limits/{limit}", {"active_slots": 1})
    watching(deployment).sweep()
    assert api.get(f"v2/concurrency_limits/{limit}")["active_slots"] == 0


@pytest.mark.parametrize("as_subflow", [False, True])
def test_only_a_deployments_own_run_beats_and_watches(api, session, deployment, monkeypatch, as_subflow):
    """Another flow's deployment has no heartbeats, so a watch over it would end its living runs."""
    from prefect import flow, get_client
    from prefect.flow_engine import run_flow

    from hch_flows import liveness

    watched = []
    monkeypatch.setattr(liveness, "repeating", lambda beat: nullcontext(beat()))
    monkeypatch.setattr(liveness, "_runs_under_way", lambda _, ids: watched.extend(ids) or [])

    def work():
        with liveness.heartbeat():
            pass

    @flow
    def parent():
        (flow(work) if as_subflow else work)()

    with session(), get_client(sync_client=True) as client:
        run = client.create_flow_run_from_deployment(UUID(deployment))
        run_flow(parent, run)
    assert set(watched) == (set() if as_subflow else {UUID(deployment)})
    assert ("hch.heartbeat" in api.get(f"flow_runs/{run.id}")["labels"]) != as_subflow
