"""The files that a path, folder or glob stands for, and the part that each plays."""

import re
from collections import defaultdict
from dataclasses import dataclass

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.detection import BINARY_SUFFIXES, is_zarr, suffix_of
from hch_storage.sources.formats.zarr_stores import MARKERS
from hch_storage.sources.inference.names import NEIGHBORS, TEST, TRAIN, words
from hch_storage.sources.refusals import listed, reading

_SUFFIX_RANKS = (BINARY_SUFFIXES, {".csv", ".tsv", ".jsonl", ".ndjson", ".vec"}, {".txt"})
_PROSE = re.compile(r"(?i)(readme|licen[cs]e|notes?|changelog|requirements|\w*sums)\b")
_OTHER_SPLITS = {"learn", "val", "valid", "validation", "dev", "eval"}
_PARTS = {"neighbors": NEIGHBORS, "labels": {"label", "labels", "gnd", "y"}, "ids": {"id", "ids"}}


@dataclass(frozen=True)
class Listing:
    """Files in natural order, by split ("rows" or "queries") and part, such as "vectors" or "labels"."""

    groups: dict[tuple[str, str], list[Location]]
    ignored: tuple[str, ...] = ()

    def files(self, split: str, part: str) -> list[Location]:
        return self.groups.get((split, part), [])


def list_files(location: Location, part: str = "vectors") -> Listing:
    """What `location` holds. A file whose name claims no other part is taken to hold `part`."""
    with reading(location):
        members = _members(location)
    if members is None:
        return Listing({("rows", part): [location]})
    visible = sorted((name for name in members if not _is_hidden(name)), key=_natural)
    data = [name for name in visible if _rank(name) is not None and not _PROSE.match(name)]
    if not data:
        raise InputError(
            f"{location}: holds no file in a format that can be read"
            + (f", only {listed(visible)}." if visible else ".")
            + " Check the path; a glob such as 'data/**/*.parquet' reaches into subfolders."
        )
    groups = {key: _one_format(location, names) for key, names in _grouped(data, part).items()}
    used = {name for names in groups.values() for name in names}
    return Listing(
        {key: [members[name] for name in names] for key, names in groups.items()},
        tuple(name for name in visible if name not in used),
    )


def _members(location: Location) -> dict[str, Location] | None:
    """The entries of a folder or glob by relative name; None for a single file or store."""
    filesystem, path = location.filesystem()
    on_web = location.url.startswith(("http://", "https://"))
    magic = re.search(r"[*\[]" if on_web else r"[*?\[]", path.partition("?")[0] if on_web else path)
    if magic and not location.exists():
        root = path[: path.rfind("/", 0, magic.start()) + 1]
        tail = path[len(root) :]
        base = Location(location.url.removesuffix(tail) or ".")
        found = (match.removeprefix(root).rstrip("/") for match in filesystem.glob(path))
        return {name: base / name for name in found}
    if (on_web and suffix_of(location.name)) or not location.is_folder() or is_zarr(location):
        return None
    return {name: location / name for name in location.names()}


def _is_hidden(name: str) -> bool:
    return any(part.startswith((".", "~$")) or part in ("_SUCCESS", *MARKERS) for part in name.split("/"))


def _natural(name: str) -> tuple[list[int | str], str]:
    """A sort key that puts `emb_2` before `emb_10`."""
    runs = re.split(r"([0-9]+)", name.lower())
    return [int(run) if index % 2 else run for index, run in enumerate(runs)], name


def _rank(name: str) -> int | None:
    """Lower for a surer sign of data; None for an extension that is no format of ours."""
    return next((rank for rank, suffixes in enumerate(_SUFFIX_RANKS) if suffix_of(name) in suffixes), None)


def _grouped(names: list[str], default: str) -> dict[tuple[str, str], list[str]]:
    spoken = {name: set(words(name.replace("ground_truth", "groundtruth"))) for name in names}
    shared = set.intersection(*spoken.values())  # a word in every name tells no file from another
    marks = _OTHER_SPLITS.union(TEST, *_PARTS.values())
    splits = any((own - shared) & set(TRAIN) or not (own - shared) & marks for own in spoken.values())
    groups = defaultdict(list)
    for name in names:
        own = spoken[name] - shared
        part = next((part for part, named in _PARTS.items() if own & named), default)
        if splits and own & _OTHER_SPLITS and not own & set(TRAIN):
            continue
        is_query = own & set(TEST) and not own & set(TRAIN) and part != "neighbors"
        groups["queries" if is_query else "rows", part].append(name)
    return groups if ("rows", default) in groups else {("rows", default): names}


def _one_format(location: Location, names: list[str]) -> list[str]:
    """The shards among `names`. A text file beside binary ones is stray, unless it is named like them."""
    best = min(_rank(name) or 0 for name in names)
    patterns = {_pattern(name) for name in names if _rank(name) == best}
    shards = [name for name in names if _rank(name) == best or _pattern(name) in patterns - {None}]
    if len({suffix_of(name) for name in shards}) > 1:
        raise InputError(
            f"{location}: holds data in several formats: {listed(shards)}."
            f" Name one file, or choose with a glob such as '*{suffix_of(shards[0])}'."
        )
    if twins := [name for name in shards if name + ".gz" in shards]:
        return [name for name in shards if name.removesuffix(".gz") not in twins or name in twins]
    return shards


def _pattern(name: str) -> str | None:
    """What the numbered shards of one series have in common; None for a name without a number."""
    pattern, numbers = re.subn(r"[0-9]+", "#", name.partition(".")[0])
    return pattern if numbers else None
