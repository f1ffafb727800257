"""Whether a folder already holds what is asked for.

A request has the `contents` of its files as fingerprints, the `options` they were read with, all `settings`,
and the names of those that were `given`.
"""

from typing import Any

from hch_core.settings import ADDED_SETTINGS


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """How two requests differ, in words.

    A setting that neither gave is no difference, so a release can add settings and change defaults.
    """
    if bool(before["settings"]) != bool(now["settings"]):
        return ["it is a trained run" if before["settings"] else "it is an ingested store"]
    files = dict.fromkeys([*before["contents"], *now["contents"]])
    changes = [
        f"the {name} changed" for name in files if before["contents"].get(name) != now["contents"].get(name)
    ]
    given = {*before.get("given", ()), *now.get("given", ())}
    old = ADDED_SETTINGS | before["options"] | (before["settings"] or {})
    new = {name: value for name, value in now["options"].items() if value or name in old}
    new |= {name: value for name, value in (now["settings"] or {}).items() if name in given}
    return changes + [
        f"{name} was {old.get(name)}, is now {value}" for name, value in new.items() if old.get(name) != value
    ]
