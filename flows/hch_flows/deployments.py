"""Serving the deployments of prefect.yaml, the very file that `prefect deploy` reads, without a work pool."""

import asyncio
import signal
import time
from importlib import resources
from typing import Any, cast
from uuid import UUID

import yaml
from prefect.client.orchestration import get_client
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ParameterTypeError
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.settings import get_current_settings, temporary_settings
from prefect.types.entrypoint import EntrypointType

from hch_core.errors import InputError, ResourceError
from hch_flows.duplicates import checked_dedup
from hch_flows.liveness import RunWatch, known_deployments, repeating
from hch_flows.parameters import SIGNATURE, without_defaults
from hch_flows.place import PLACE, place_source
from hch_flows.searching import checked_search
from hch_flows.server import api_server, server_answers
from hch_flows.training import hch
from hch_pipeline.options import Request, pop_options
from hch_pipeline.progress import log
from hch_pipeline.series import Policy
from hch_storage.objects.location import redact
from hch_storage.sources.opening import is_missing_on_disk

_RETRY_SECONDS = 5


def serve(parameters: dict[str, Any], cron: str | None, scheduled: str = "train-place") -> None:
    """Until interrupted. Only one deployment is `scheduled`, and `cron` is for that.

    The `parameters` replace those of each that has a schedule, so that any of them can be run by hand.
    """
    declared = yaml.safe_load(resources.files("hch_flows").joinpath("prefect.yaml").read_text())
    deployments = [
        _deployment(entry, parameters, cron, entry["name"] == scheduled) for entry in declared["deployments"]
    ]
    outside = bool(get_current_settings().api.url)
    with api_server(temporary=False) as url:
        runner = Runner(name="hch", pause_on_shutdown=False)  # a run that falls due meanwhile starts late
        declarations = _Declarations(runner, deployments)
        _announce(deployments, scheduled, url)
        signal.signal(signal.SIGINT, runner.handle_sigterm)  # else Ctrl-C leaves its run shown as running
        with repeating(declarations.look_after):
            _run_through_outages(runner, url, outside)


class _Declarations:
    """The deployments as the server holds them."""

    def __init__(self, runner: Runner, deployments: list[RunnerDeployment]) -> None:
        self._runner, self._deployments = runner, deployments
        self._declare()

    def look_after(self) -> None:
        with get_client(sync_client=True) as client:
            known = known_deployments(client, self._ids)
        if not known:
            log.warning("The Prefect server has lost the deployments, so they are declared again")
            self._declare()
        self._watch.sweep()

    def _declare(self) -> None:
        self._ids = [cast(UUID, self._runner.add_deployment(each)) for each in self._deployments]
        self._watch = RunWatch(self._ids)


def _run_through_outages(runner: Runner, url: str, outside: bool) -> None:
    """Prefect's runner gives up after three polls that fail. Start it again once the server is back."""
    settings: dict[Any, Any] = {}
    while True:
        try:
            with temporary_settings(settings):
                asyncio.run(runner.start())
            return
        except Exception as error:
            if runner.stopping:
                return
            if not _gave_up(error) and server_answers():
                raise
            if not outside:  # nobody else would start it again
                raise ResourceError(
                    f"{url}: the Prefect server has stopped. Start `hch serve` again."
                ) from error
        log.warning(f"{redact(url)}: the Prefect server does not answer. Waiting for it.")
        time.sleep(_RETRY_SECONDS)
        while not server_answers():
            time.sleep(_RETRY_SECONDS)
        log.info("The Prefect server is back")
        vars(runner).pop("_loops_task_group", None)  # spent; the runner drops it only after a clean stop
        settings = {"runner.server.enable": False}  # the first start's health endpoint is still serving


def _gave_up(error: Exception) -> bool:
    if isinstance(error, ExceptionGroup):
        return any(map(_gave_up, error.exceptions))
    return "exceeded error threshold" in str(error)


def _announce(deployments: list[RunnerDeployment], scheduled: str, url: str) -> None:
    active = next(each for each in deployments if each.name == scheduled)
    timing = cast(Any, active.schedules)[0].schedule
    log.info(f"Serving {', '.join(each.full_name for each in deployments)}, until you press Ctrl-C.")
    log.info(f"{active.full_name} has the schedule '{timing.cron}', in {timing.timezone}. To run it now:")
    log.info(f"  PREFECT_API_URL={redact(url)} prefect deployment run {active.full_name} --watch")
    if ui := get_current_settings().ui_url:
        log.info(f"The UI is at {redact(ui)}")
    _warn_without_source(active)


def _warn_without_source(deployment: RunnerDeployment) -> None:
    """It is no error, since the source may come before the first run."""
    source = deployment.parameters["source"]
    try:
        if source == PLACE:
            place_source()
        elif is_missing_on_disk(source):
            raise InputError(f"{source}: no such file or folder. Check the path.")
    except (InputError, ResourceError) as error:
        log.warning(f"Warning: {deployment.name} would fail now. {error}")


def _deployment(
    entry: dict[str, Any], parameters: dict[str, Any], cron: str | None, is_scheduled: bool
) -> RunnerDeployment:
    schedules = entry.get("schedules", [])
    deployment = RunnerDeployment.from_flow(
        hch,
        **{key: entry.get(key) for key in ("name", "description", "paused", "concurrency_limit")},  # type: ignore[arg-type]
        parameters=_checked(entry["parameters"] | parameters) if schedules else entry["parameters"],
        schedules=[
            _schedule(schedule, cron if is_scheduled else None, is_scheduled) for schedule in schedules
        ],
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    deployment.entrypoint = entry["entrypoint"]
    return deployment


def _schedule(declared: dict[str, Any], cron: str | None, is_active: bool) -> Any:
    try:
        return Cron(
            cron or declared["cron"], timezone=declared["timezone"], slug=declared["slug"], active=is_active
        )
    except ValueError:
        raise InputError(f"--cron is {cron!r}. Give five fields, such as '{declared['cron']}'.") from None


def _checked(parameters: dict[str, Any]) -> dict[str, Any]:
    """Refuse now what would otherwise fail on the night of the first run."""
    for name, value in parameters.items():
        if name not in SIGNATURE.parameters:
            raise InputError(f"There is no parameter {name!r}. They are: {', '.join(SIGNATURE.parameters)}.")
        if redact(str(value)) != str(value):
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
    checked_search(values.pop("then_search", None), values.get("metric"))
    checked_dedup(values.pop("then_dedup", None), values.get("metric"))
    values.pop("retrain", None)
    Request.of(**without_defaults(values))
    return checked
