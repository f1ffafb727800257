"""gcsfs and adlfs are not installed, so their errors are rebuilt here, by module, name and attributes.

They are those of `validate_response` in gcsfs/retry.py, and of azure/core/exceptions.py.
"""

import pytest
import requests
from fsspec.implementations.memory import MemoryFileSystem

from hch_core.errors import DamageError, InputError, ResourceError
from hch_storage.objects.checksums import stored_bytes
from hch_storage.objects.client_errors import outage_behind
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.sources.refusals import reading

URL = "gs://bucket/rows.npy"


def error_of(module, name, **attributes):
    return type(name, (Exception,), {"__module__": module, **attributes})("No.\nSecond line")


def gcs(code):
    return error_of("gcsfs.retry", "HttpError", code=code)


def azure(status, name="HttpResponseError"):
    return error_of("azure.core.exceptions", name, status_code=status, response=object())


def wrapped(error, kind=RuntimeError):
    outer = kind("Failed to upload block")
    outer.__cause__ = error
    return outer


OUTAGES = [
    gcs(503),
    gcs("500"),
    gcs(429),
    requests.exceptions.ProxyError(),
    error_of("google.auth.exceptions", "TransportError"),
    error_of("google.api_core.exceptions", "ServiceUnavailable", code=503),
    azure(503),
    azure(None, "IncompleteReadError"),
    error_of("azure.core.exceptions", "ServiceRequestError"),
    error_of("azure.core.exceptions", "ServiceResponseError"),
    wrapped(azure(500)),
    wrapped(azure(503), FileNotFoundError),
]
DENIALS = [
    OSError("Forbidden: b/bucket/o\nNo storage.objects.get access"),
    gcs(401),
    error_of("google.auth.exceptions", "RefreshError"),
    error_of("google.api_core.exceptions", "PermissionDenied", code=403),
    azure(403),
    azure(None, "ClientAuthenticationError"),
    wrapped(azure(403)),
    wrapped(azure(403), ValueError),
]


@pytest.mark.parametrize("guard", [storage_faults, reading])
@pytest.mark.parametrize("error", OUTAGES)
def test_an_outage_may_pass(guard, error):
    with pytest.raises(ResourceError, match=f"{URL}: .+ again"), guard(URL):
        raise error
    assert outage_behind(error)


@pytest.mark.parametrize("guard", [storage_faults, reading])
@pytest.mark.parametrize("error", DENIALS)
def test_a_denial_is_the_users_to_mend(guard, error):
    with pytest.raises(InputError, match=f"{URL}: .+ your keys"), guard(URL):
        raise error


def test_a_missing_container_is_the_users_to_mend():
    with pytest.raises(InputError, match="Check the path"), storage_faults(URL):
        raise azure(404, "ResourceNotFoundError")


@pytest.mark.parametrize("error", [RuntimeError("a bug"), wrapped(KeyError()), wrapped(gcs(503), InputError)])
def test_other_errors_pass_unchanged(error):
    with pytest.raises(type(error)) as caught, storage_faults(URL):
        raise error
    assert caught.value is error


def fail(monkeypatch, method, error):
    def failing(*_, **__):
        raise error

    monkeypatch.setattr(MemoryFileSystem, method, failing)


@pytest.mark.parametrize("error", [gcs(416), azure(416)])
def test_a_range_beyond_the_end_is_damage(monkeypatch, error):
    fail(monkeypatch, "cat_file", error)
    with pytest.raises(DamageError, match="cut short"):
        stored_bytes(Location("memory://run/c.0"), 100, 200)
    with pytest.raises(InputError, match="truncated"), reading(URL):
        raise error


@pytest.mark.parametrize("error", DENIALS)
def test_what_the_rights_hide_is_not_visible(monkeypatch, error):
    fail(monkeypatch, "exists", error)
    fail(monkeypatch, "ls", error)
    assert not Location("memory://run.json").is_visible()
