"""What the usual names of arrays, columns and files say about their contents."""

import re
from dataclasses import dataclass


def _with_plurals(nouns: str) -> set[str]:
    return {noun + end for noun in nouns.split() for end in ("", "s")}


TRAIN = ("training", "train", "database", "base", "retrieval", "db", "tr")
TEST = ("testing", "test", "queries", "query", "t10k", "te")
LABELS = {"lbl", "gnd", "y", "classes", "categories"} | {
    word + end for word in ("label", "class", "category", "target") for end in ("", "s", "id", "ids", "name")
}
IDS = _with_plurals("id uid uuid guid docid key word token name file filename path filepath url")
VECTORS = _with_plurals("x data set fea feat feature pcafeat emb embedding vector image")
NEIGHBORS = _with_plurals("neighbor neighbour groundtruth gt")

_EMBEDDINGS = _with_plurals("emb embd embed embedding vec vector feat feature encoding descriptor latent")
_ABOUT_EMBEDDINGS = _with_plurals(
    "model id name type dtype version status text source path file url date time at hash norm"
    " size shape count length error provider format method"
)
_KNOWN = LABELS | IDS | VECTORS | NEIGHBORS | {"l", ""}
_WORD = re.compile(r"t10k|[A-Z]+s?(?![a-z])|[A-Z]?[a-z]+")
_UUID = re.compile(r"(?i)[0-9a-f]{8}([-_][0-9a-f]{4}){3}[-_][0-9a-f]{12}")
_HEX = re.compile(r"(?i)(?=.*\d)[0-9a-f]+")
_FEWEST_RANDOM_RUNS = 4  # of letters or digits, in a token that nobody chose
_LONGEST_CHANCE_WORD = 3


def squeezed(name: str) -> str:
    """`name` in lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def words(name: str) -> list[str]:
    """The words of a snake_case, camelCase or spaced name, in lower case."""
    return [word.lower() for word in _WORD.findall(name)]


def meant_words(path: str) -> list[str]:
    """The words of a path, without those that a UUID, a hash or another random token spells by chance."""
    meant = []
    for token in re.findall(r"[A-Za-z0-9]+", _UUID.sub(" ", path)):
        spoken = words(token)
        runs = len(spoken) + len(re.findall(r"\d+", token.replace("t10k", "")))
        if _HEX.fullmatch(token) or runs >= _FEWEST_RANDOM_RUNS:
            spoken = [word for word in spoken if len(word) > _LONGEST_CHANCE_WORD]
        meant += spoken
    return meant


def names_labels(name: str) -> bool:
    return squeezed(name) in LABELS or words(name)[-1:] in (["label"], ["labels"], ["class"])


def names_ids(name: str) -> bool:
    return (squeezed(name) in IDS or words(name)[-1:] in (["id"], ["ids"])) and not names_labels(name)


def names_vectors(name: str) -> bool:
    """Whether a column is called as embeddings are. `embedding_model` only tells about them."""
    parts = words(name)
    if parts in (["encoding"], ["feature"]) and not re.search(r"[\d#]", name):
        return False  # a character set, a property
    last = max((place for place, word in enumerate(parts) if word in _EMBEDDINGS), default=None)
    if last is None:
        return squeezed(name).endswith(("embedding", "embeddings"))
    return not (_ABOUT_EMBEDDINGS.intersection(parts[last + 1 :]) or parts[0] in ("has", "is", "num", "n"))


@dataclass(frozen=True)
class Key:
    """An array's name, taken apart: `sets/train_labels` is folder `sets`, split `train`, topic `labels`."""

    folder: str
    split: str  # as spelled; empty where the name gives none
    topic: str

    @classmethod
    def of(cls, name: str) -> "Key":
        folder, _, last = name.rpartition("/")
        joined, parts = squeezed(last), words(last)
        for split in (*TRAIN, *TEST):
            for topic in (joined.removeprefix(split), joined.removesuffix(split)):
                if topic != joined and (topic in _KNOWN or split in (*parts[:1], *parts[-1:])):
                    return cls(folder, split, topic)
        return cls(folder, "", joined)

    @property
    def is_test(self) -> bool:
        return self.split in TEST


def role(name: str) -> str:
    """What the array called `name` holds: "labels", "ids", "neighbors", "distances" or "vectors"."""
    topic, last = Key.of(name).topic, name.rpartition("/")[2]
    if topic in LABELS or topic == "l" or names_labels(last):
        return "labels"
    if topic in IDS or names_ids(last):
        return "ids"
    if topic in NEIGHBORS:
        return "neighbors"
    return "distances" if topic == "distances" else "vectors"
