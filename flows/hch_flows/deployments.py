"""Serving the deployments of prefect.yaml, the very file that `prefect deploy` reads, without a work pool."""

import asyncio
import signal
from importlib import resources
from typing import Any

import yaml
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ParameterTypeError
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.settings import get_current_settings
from prefect.types.entrypoint import EntrypointType

from hch_core.errors import InputError, ResourceError
from hch_flows.parameters import SIGNATURE, without_defaults
from hch_flows.place import PLACE, place_source
from hch_flows.server import api_server
from hch_flows.training import hch
from hch_pipeline.options import Request, pop_options
from hch_pipeline.progress import log
from hch_pipeline.series import Policy
from hch_storage.objects.location import redact


def serve(parameters: dict[str, Any], cron: str | None) -> None:
    """Until interrupted. `parameters` and `cron` replace those of the deployment that has a schedule."""
    declared = yaml.safe_load(resources.files("hch_flows").joinpath("prefect.yaml").read_text())
    deployments = [_deployment(entry, parameters, cron) for entry in declared["deployments"]]
    with api_server(temporary=False) as url:
        runner = Runner(name="hch", pause_on_shutdown=False)  # a run that falls due meanwhile starts late
        for deployment in deployments:
            runner.add_deployment(deployment)
        names = [deployment.full_name for deployment in deployments]
        log.info(f"Serving {' and '.join(names)}. To start a run now:")
        log.info(f"  PREFECT_API_URL={redact(url)} prefect deployment run {names[0]} --watch")
        if ui := get_current_settings().ui_url:
            log.info(f"The UI is at {redact(ui)}")
        if any(deployment.parameters.get("source") == PLACE for deployment in deployments):
            _warn_without_place()
        signal.signal(signal.SIGINT, runner.handle_sigterm)  # else Ctrl-C leaves its run shown as running
        asyncio.run(runner.start())


def _warn_without_place() -> None:
    try:
        place_source()
    except (InputError, ResourceError) as error:
        log.warning(f"Warning: train-place would fail now. {error}")


def _deployment(entry: dict[str, Any], parameters: dict[str, Any], cron: str | None) -> RunnerDeployment:
    schedules = entry.get("schedules", [])
    deployment = RunnerDeployment.from_flow(
        hch,
        **{key: entry.get(key) for key in ("name", "description", "paused", "concurrency_limit")},  # type: ignore[arg-type]
        parameters=_checked(entry["parameters"] | parameters) if schedules else entry["parameters"],
        schedules=[_schedule(schedule, cron) for schedule in schedules],
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    deployment.entrypoint = entry["entrypoint"]
    return deployment


def _schedule(declared: dict[str, Any], cron: str | None) -> Any:
    try:
        return Cron(cron or declared["cron"], timezone=declared["timezone"], slug=declared["slug"])
    except ValueError:
        raise InputError(f"--cron is {cron!r}. Give five fields, such as '{declared['cron']}'.") from None


def _checked(parameters: dict[str, Any]) -> dict[str, Any]:
    """Refuse now what would otherwise fail on the night of the first run."""
    for name, value in parameters.items():
        if name not in SIGNATURE.parameters:
            raise InputError(f"There is no parameter {name!r}. They are: {', '.join(SIGNATURE.parameters)}.")
        if isinstance(value, str) and redact(value) != value:
            raise InputError(
                f"{name} is a URL with credentials, which Prefect would store and show. Put them in the "
                "environment, as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in HCH_PLACE_SOURCE."
            )
    try:
        values = hch.validate_parameters(parameters)
    except ParameterTypeError as error:
        raise InputError(" ".join(str(error).split())) from None
    checked = {name: values[name] for name in parameters}
    pop_options(Policy, values)
    Request.of(**without_defaults(values))
    return checked
