"""Checking the parameters of a flow that is to follow a training or a sync."""

from typing import Any

from prefect import Flow
from prefect.exceptions import ParameterTypeError

from hch_core.errors import InputError
from hch_storage.search.conditions import parse_condition


def checked_parameters(
    flow: Flow[..., Any], name: str, needed: str, parameters: dict[str, Any], metric: str | None
) -> dict[str, Any]:
    """Their values, with an empty `run`. `name` is the parameter that holds them, and one is `needed`."""
    known = set(flow.parameters.properties) - {"run"}
    if needed not in parameters or not set(parameters) <= known:
        raise InputError(f"{name} needs `{needed}`, and may have only: {', '.join(sorted(known))}.")
    try:
        values = flow.validate_parameters(parameters | {"run": ""})
    except ParameterTypeError as error:
        raise InputError(f"{name}: {' '.join(str(error).split())}") from None
    if values.get("where") is not None:
        parse_condition(values["where"], values.get("params"))
    if (within := values.get("within") or 0) < 0 and metric != "dot":
        raise InputError(f"{name}: within is {within!r}. Give a distance from 0.")
    return values
