"""Tables kept as folders: Hive's partitions, and the logs that say which files are still live."""

import json
import re
from urllib.parse import unquote

from hch_core.errors import InputError
from hch_storage.objects.location import Location

PARTITION = re.compile(r"([^=/]+)=([^/]*)")
_EXPORT = "Read the table with its own library, and save it as plain Parquet."


def partitions_of(name: str) -> dict[str, str]:
    """The columns that the folders in a path such as `label=cat/part-0.parquet` stand for."""
    found = map(PARTITION.fullmatch, name.split("/")[:-1])
    return {unquote(match[1]): unquote(match[2]) for match in found if match}


def dead_files(members: dict[str, Location]) -> set[str]:
    """The Parquet files among `members` that lie in a Delta table, and are no part of it now."""
    dead, live = set(), dict[str, set[str] | None]()
    for name, file in members.items():
        if not name.endswith(".parquet") or file.url.startswith(("http://", "https://")):
            continue
        *folders, last = file.absolute().url.split("/")
        while PARTITION.fullmatch(folders[-1]):
            last = f"{folders.pop()}/{last}"
        if (root := "/".join(folders)) not in live:
            live[root] = _live_files(Location(root or "/"))
        if (files := live[root]) is not None and last not in files:
            dead.add(name)
    return dead


def _live_files(root: Location) -> set[str] | None:
    """None for a folder without a log."""
    if (root / ".hoodie").exists():
        raise InputError(f"{root}: is an Apache Hudi table, whose files include old rows. {_EXPORT}")
    metadata = root.sibling("metadata")
    beside = metadata.names() if root.name == "data" and metadata.is_visible() else []
    if any(name.endswith(".metadata.json") for name in beside):
        raise InputError(f"{root}: is an Apache Iceberg table, whose files include old rows. {_EXPORT}")
    if not (log := root / "_delta_log").exists():
        return None
    commits = [name for name in log.names() if re.fullmatch(r"\d{20}\.json", name)]
    if not commits or int(commits[-1][:20]) != len(commits) - 1:
        raise InputError(f"{root}: is a Delta Lake table whose log lacks its first commits. {_EXPORT}")
    live: set[str] = set()
    for commit in commits:
        actions = [json.loads(line) for line in (log / commit).read().splitlines() if line.strip()]
        added = [action["add"] for action in actions if action.get("add")]
        if any(file.get("deletionVector") or "://" in file["path"] for file in added):
            raise InputError(
                f"{root}: is a Delta Lake table with deletion vectors or outside files. {_EXPORT}"
            )
        live -= {unquote(action["remove"]["path"]) for action in actions if action.get("remove")}
        live |= {unquote(file["path"]) for file in added}
    return live
