import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
from distributed import Client

from hch_cli.serving import serve
from hch_core.errors import InputError
from tests.flows.servers import PLACE_FILE, dask_cluster, write_place
from tests.processes import free_port, hch, running, wait_until

pytestmark = pytest.mark.slow

PREFECT_YAML = Path(__file__).parents[2] / "prefect.yaml"
WATCH = ("deployment", "run", "hch/train-place", "--watch")


def declared(api):
    """What the server holds of both deployments, apart from how their runs are started."""
    kept = ("description", "entrypoint", "parameters", "parameter_openapi_schema", "paused")
    return {
        deployment["name"]: {key: deployment[key] for key in kept}
        | {
            "schedules": [
                (s["schedule"]["cron"], s["schedule"]["timezone"], s["active"])
                for s in deployment["schedules"]
            ]
        }
        | {"limit": (deployment["global_concurrency_limit"] or {}).get("limit")}
        for deployment in api.post("deployments/filter")
    }


def forget_deployments(api):
    for deployment in api.post("deployments/filter"):
        api.request("DELETE", f"deployments/{deployment['id']}")


@contextmanager
def serving(api, folder, *arguments):
    forget_deployments(api)
    with running("hch", "serve", *arguments, env=api.env, cwd=folder) as process:
        wait_until(lambda: len(declared(api)) == 3)
        yield process


def scores(out):
    return json.loads(hch("info", out, "--json").stdout)["scores"]


def test_train_place_runs_by_both_routes_which_declare_the_same(api, tmp_path):
    write_place(tmp_path / "served" / "data" / PLACE_FILE)
    with serving(api, tmp_path / "served"):
        served = declared(api)
        api.prefect(*WATCH)
    assert scores(tmp_path / "served/runs/place")["queries"] == 5 * 20
    assert served["train-place"]["schedules"] == [("0 3 * * 0", "UTC", True)]
    assert served["sync"]["schedules"] == [("0 2 * * *", "UTC", False)]
    assert served["train-place"]["limit"] == 1

    forget_deployments(api)
    shutil.copy(PREFECT_YAML, tmp_path)
    env = api.env | {"HCH_PLACE_SOURCE": str(write_place(tmp_path / "elsewhere.mat"))}
    with running("prefect", "worker", "start", "--pool", "hch", "--type", "process", env=env):
        wait_until(lambda: api.post("work_pools/filter"))
        api.prefect("--no-prompt", "deploy", "--all", cwd=tmp_path)
        assert declared(api) == served
        api.prefect(*WATCH)
    assert scores(tmp_path / "runs/place") == scores(tmp_path / "served/runs/place")


def test_served_parameters_are_validated_and_a_cancelled_run_stops_its_dask_work(api, tmp_path):
    with (
        serving(api, tmp_path, "-p", "min_map=0.25", "--cron", "0 1 2 3 *") as server,
        dask_cluster(free_port(), workers=0) as address,
        Client(address, set_as_default=False) as client,
    ):
        place = declared(api)["train-place"]
        assert (place["parameters"]["min_map"], place["schedules"][0][0]) == (0.25, "0 1 2 3 *")
        create = f"deployments/{api.get('deployments/name/hch/train')['id']}/create_flow_run"
        for refused in ({}, {"source": "digits", "bits": 0}):
            with pytest.raises(httpx.HTTPStatusError, match="409"):
                api.post(create, parameters=refused)

        def tasks():
            return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

        run = api.post(
            create, parameters={"source": "digits", "scheduler": address}, state={"type": "SCHEDULED"}
        )
        wait_until(tasks)
        api.prefect("flow-run", "cancel", run["id"])
        wait_until(lambda: api.get(f"flow_runs/{run['id']}")["state_type"] == "CANCELLED")
        assert tasks() == 0
        server.terminate()
        assert server.wait() == 0
    assert not declared(api)["train-place"]["paused"]


@pytest.mark.parametrize(
    ("param", "cron", "fault"),
    [
        ("bits", None, "Give NAME=VALUE"),
        ("bitz=8", None, "no parameter 'bitz'"),
        ("keep=0", None, "keep"),
        ("beta=9", None, "beta is 9"),
        ("out=s3://key:secret@bucket", None, "credentials"),
        ("bits=8", "weekly", "five fields"),
    ],
)
def test_serve_refuses_bad_input_before_it_declares_anything(api, session, param, cron, fault):
    forget_deployments(api)
    with pytest.raises(InputError, match=fault):
        serve([param], cron)
    assert declared(api) == {}
