import pytest

from hch_storage.folder.requests import differences


def request(given=(), options=None, **settings):
    return {"contents": {"source": "a"}, "options": options or {}, "settings": settings, "given": list(given)}


@pytest.mark.parametrize(
    ("before", "now", "expected"),
    [
        (request(bits=64), request(bits=64, novel=3), []),
        (request(bits=64), request(["novel"], bits=64, novel=3), ["novel was None, is now 3"]),
        (request(bits=64, sweeps=4), request(bits=64, sweeps=2), []),
        (request(["sweeps"], sweeps=4), request(sweeps=2), ["sweeps was 4, is now 2"]),
        (request(sweeps=4), request(["sweeps"], sweeps=4), []),
        (request(bits=64), request(options={"novel": False}, bits=64), []),
        (request(bits=64), request(options={"novel": True}, bits=64), ["novel was None, is now True"]),
        (request(options={"holdout": None}), request(options={"holdout": 0}), ["holdout was None, is now 0"]),
    ],
)
def test_only_what_a_user_gave_makes_a_difference(before, now, expected):
    assert differences(before, now) == expected
