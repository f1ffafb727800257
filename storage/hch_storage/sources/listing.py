"""The files that a path, folder or glob stands for, and the part that each plays."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hch_core.errors import InputError
from hch_storage.objects import prefixes
from hch_storage.objects.location import Location
from hch_storage.sources.detection import BINARY_SUFFIXES, is_zarr, suffix_of
from hch_storage.sources.formats.zarr_stores import MARKERS
from hch_storage.sources.hive import PARTITION, SPLIT_KEYS
from hch_storage.sources.inference.names import IDS, NEIGHBORS, TEST, TRAIN, meant_words, names_vectors, words
from hch_storage.sources.managed.finding import table_in_file, table_in_folder, with_live_rows
from hch_storage.sources.refusals import listed, reading
from hch_storage.tables.table import Readable

_TEXT_SUFFIXES = {".csv", ".tsv", ".jsonl", ".ndjson", ".vec", ".libsvm", ".svm", ".svmlight"}
_SUFFIX_RANKS = (BINARY_SUFFIXES, _TEXT_SUFFIXES, {".txt"}, {".json"})
_PROSE = re.compile(r"(?i)(readme|licen[cs]e|notes?|changelog|requirements|\w*sums)\b")
_OTHER_SPLITS = {"learn", "val", "valid", "validation", "dev", "eval"}
_SPLITS = {*TRAIN, *TEST, *_OTHER_SPLITS}
_PARTS = {"neighbors": NEIGHBORS, "labels": {"label", "labels", "gnd", "y"}, "ids": {"id", "ids"}}
_NAMES = IDS - {"file", "files"} | {"meta", "metadata", "vocab"}  # of files that may hold the ids
_VECTOR_STORE = "vector_store.json"


@dataclass(frozen=True)
class Listing:
    """Files in natural order, by split ("rows" or "queries") and part, such as "vectors" or "labels"."""

    groups: dict[tuple[str, str], list[Readable]]
    names: dict[Readable, str] = field(default_factory=dict)  # of all in the folder that is not hidden

    def files(self, split: str, part: str) -> list[Readable]:
        return self.groups.get((split, part), [])

    def with_shard(self, split: str, part: str, file: Readable) -> "Listing":
        """The listing with `file` moved from `part` to the vectors."""
        shards = sorted([*self.files(split, "vectors"), file], key=lambda shard: _natural(self.names[shard]))
        rest = [other for other in self.files(split, part) if other != file]
        return replace(self, groups=self.groups | {(split, part): rest, (split, "vectors"): shards})


def list_files(location: Location, part: str = "vectors") -> Listing:
    """What `location` holds. A file whose name claims no other part is taken to hold `part`."""
    with reading(location):
        members = _members(location)
    if members is None:
        return Listing({("rows", part): [location]})
    visible = sorted((name for name in members if not _is_hidden(name)), key=_natural)
    data = _without_llamaindex_extras([name for name in visible if _is_data(name)])
    if not data:
        raise InputError(
            f"{location}: holds no file in a format that can be read"
            + (f", only {listed(visible)}." if visible else ".")
            + " Check the path, or name the subfolder of the vectors, and that of their ids with --ids."
            " A glob such as 'data/**/*.parquet' reaches into subfolders."
        )
    groups = {
        key: [members[name] for name in (names if key[1] == "names" else _one_format(location, names))]
        for key, names in _without_stray_json(data, part).items()
    }
    return Listing(groups, {members[name]: name for name in visible})


def _members(location: Location) -> Mapping[str, Readable] | None:
    """The entries of a folder or glob by relative name; None for a single file or store."""
    filesystem, path = location.filesystem()
    on_web = location.url.startswith(("http://", "https://"))
    magic = re.search(r"[*\[]" if on_web else r"[*?\[]", path.partition("?")[0] if on_web else path)
    if magic and not location.exists():
        root = path[: path.rfind("/", 0, magic.start()) + 1]
        tail = path[len(root) :]
        base = Location(location.url.removesuffix(tail) or ".")
        found = (match.removeprefix(root).rstrip("/") for match in prefixes.glob(filesystem, root, tail))
        return with_live_rows({name: base / name for name in found})
    if (on_web and suffix_of(location.name)) or not location.is_folder() or is_zarr(location):
        return table_in_file(location) or None
    names = location.names()
    if table := table_in_folder(location, names):
        return table
    own_files = (name for name in names if not (_is_hidden(name) or "=" in name))
    if any(map(_is_data, own_files)) or not any(map(PARTITION.fullmatch, names)):
        return with_live_rows({name: location / name for name in names})
    files = location.files()
    if location.local:  # where that does not follow a partition that is a link
        links = [
            name for name in names if (location.local / name).is_symlink() and (location / name).is_folder()
        ]
        files = [name for name in files if name.partition("/")[0] not in links]
        files += [f"{link}/{name}" for link in links for name in (location / link).files()]
    nested = [name for name in files if "/" in name and PARTITION.fullmatch(name.partition("/")[0])]
    folders = {name.partition("/")[0] for name in nested}
    names = [name for name in names if name not in folders] + nested
    return with_live_rows({name: location / name for name in names}, listed_whole=location)


def _without_llamaindex_extras(names: list[str]) -> list[str]:
    """Beside its vectors, LlamaIndex keeps documents, an index, and a store for images."""
    stores = [name for name in names if name in (_VECTOR_STORE, f"default__{_VECTOR_STORE}")]
    return stores if stores and all(name.endswith("store.json") for name in names) else names


def _is_data(name: str) -> bool:
    """A folder that starts with an underscore holds a log, or a job's unfinished work."""
    is_private = any(folder.startswith("_") and "=" not in folder for folder in name.split("/")[:-1])
    return _rank(name) is not None and not ((_PROSE.match(name) and "=" not in name) or is_private)


def _is_hidden(name: str) -> bool:
    return any(part.startswith((".", "~$")) or part in ("_SUCCESS", *MARKERS) for part in name.split("/"))


def _natural(name: str) -> tuple[list[int | str], str]:
    """A sort key that puts `emb_2` before `emb_10`."""
    runs = re.split(r"([0-9]+)", name.lower())
    return [int(run) if index % 2 else run for index, run in enumerate(runs)], name


def _rank(name: str) -> int | None:
    """Lower for a surer sign of data; None for an extension that is no format of ours."""
    return next((rank for rank, suffixes in enumerate(_SUFFIX_RANKS) if suffix_of(name) in suffixes), None)


def _without_stray_json(names: list[str], default: str) -> dict[tuple[str, str], list[str]]:
    """Beside shards of another format, a .json file is a description of them, or at most their ids."""
    stray = [name for name in names if suffix_of(name) == ".json"]
    others = [name for name in names if suffix_of(name) != ".json"]
    if all(_spoken(name) & _NAMES.union(*_PARTS.values()) for name in others) and (
        default == "vectors" or not others
    ):
        return _grouped(names, default)
    groups = _grouped(others, default)
    if ids := [name for name in stray if _spoken(name) & _NAMES and not _spoken(name) & set(TEST)]:
        groups.setdefault(("rows", "names"), ids)
    return groups


def _spoken(name: str) -> set[str]:
    """The words of a path. Those of a Hive partition such as `lang=id` count only if it names the split."""
    folders, _, last = name.rpartition("/")
    splits = [value for key, value in PARTITION.findall(folders) if key.lower() in SPLIT_KEYS]
    in_partitions = set(words(" ".join(splits)))
    path = f"{PARTITION.sub('', folders)}/{last}".replace("ground_truth", "groundtruth")
    spoken = set(meant_words(path))
    return in_partitions | (spoken - _SPLITS if in_partitions & _SPLITS else spoken)


def _grouped(names: list[str], default: str) -> dict[tuple[str, str], list[str]]:
    spoken = {name: _spoken(name) for name in names}
    shared = set.intersection(*spoken.values())  # a word in every name tells no file from another
    marks = _OTHER_SPLITS.union(TEST, *_PARTS.values())
    splits = any((own - shared) & set(TRAIN) or not (own - shared) & marks for own in spoken.values())
    tests = set(TEST) if any(own & set(TRAIN) for own in spoken.values()) else set(TEST) - {"te"}  # Telugu
    groups = defaultdict(list)
    for name in names:
        own = spoken[name] - shared
        part = next((part for part, named in _PARTS.items() if own & named), default)
        if part == "vectors" and own & _NAMES and not _says_vectors(name):
            part = "names"
        if splits and own & _OTHER_SPLITS and not own & set(TRAIN):
            continue
        is_query = own & tests and not own & set(TRAIN) and part != "neighbors"
        groups["queries" if is_query else "rows", part].append(name)
    if not _outrank(groups.get(("rows", "vectors"), []), groups.get(("rows", "names"), [])):
        for split in [split for split, part in groups if part == "names"]:  # as in word_0.npy, stats.csv
            groups[split, "vectors"] = sorted(
                groups[split, "vectors"] + groups.pop((split, "names")), key=_natural
            )
    return groups if ("rows", default) in groups else {("rows", default): names}


def _outrank(shards: list[str], others: list[str]) -> bool:
    """Whether `shards` are at least as sure to be the vectors as `others`, by their format or their names."""
    best = min((_rank(name) or 0 for name in others), default=len(_SUFFIX_RANKS))
    return any((_rank(name) or 0) <= best or _says_vectors(name) for name in shards)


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


def _says_vectors(name: str) -> bool:
    return names_vectors(name.rpartition(".")[0]) or "tensors" in words(name)
