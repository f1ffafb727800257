"""The sets of text: banking77, glosses and headlines."""

import codecs
import csv
import re
from itertools import chain
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks.datasets.items import Items, Splits, labelled
from benchmarks.datasets.minilm import MiniLM
from hch_core.arrays import Arrays, spans, unit

_QUERIES = 2000
_HEADLINE_COLUMNS = 256
_RARE_TOKEN = 1e-3  # a token of this share of the text counts half (Arora et al., 2017)


def read_banking77(folder: Path) -> Splits:
    splits, rng = {}, np.random.default_rng(0)
    for name in ("train", "test"):
        with (folder / "banking_data" / f"{name}.csv").open(newline="", encoding="utf-8") as file:
            texts, intents = zip(*list(csv.reader(file))[1:], strict=True)
        splits[name] = Items(texts, intents).shuffled(rng)
    return splits


def read_glosses(folder: Path) -> Splits:
    """Each definition once, without its examples. Its label is its lexicographer file."""
    files = {}
    for part in ("noun", "verb", "adj", "adv"):
        for line in (folder / f"data.{part}").read_text().splitlines():
            if entry := re.match(r"\d+ (\d+) [^|]*\|(.*)", line):
                files[entry[2].partition('; "')[0].strip()] = int(entry[1])
    every = Items(list(files), list(files.values())).shuffled(np.random.default_rng(0))
    return {"train": every[_QUERIES:], "test": every[:_QUERIES]}


def embed_sentences(splits: Splits) -> Arrays:
    model = MiniLM()
    means = {name: model.vectors(model.tokens(items.contents)) for name, items in splits.items()}
    return labelled(splits, {name: np.float16(unit(rows)) for name, rows in means.items()})


def read_headlines(folder: Path) -> Splits:
    """In the order of time."""
    titles, days = [], []
    for file in sorted((folder / "data").glob("*.pkl")):
        titles += (found := _titles_in(file))[::-1]
        days += [f"{file.name[:4]}-{file.name[4:6]}-{file.name[6:8]}"] * len(found)
    asked = set(np.random.default_rng(0).choice(len(titles), _QUERIES, replace=False).tolist())
    parts = {"train": [row for row in range(len(titles)) if row not in asked], "test": sorted(asked)}
    return {name: Items([titles[i] for i in rows], [days[i] for i in rows]) for name, rows in parts.items()}


def _titles_in(file: Path) -> list[str]:
    """The file is a pickle of Python 2, with a line for each string. It is never unpickled."""
    strings = (line[2:-1] for line in file.read_bytes().split(b"\n") if line[:2] in (b"S'", b'S"'))
    others = re.compile(rb"https?://|\d{8}\\xc2|(href|ts|title)$")  # links, times and keys
    return [
        codecs.escape_decode(each)[0].decode(errors="replace") for each in strings if not others.match(each)
    ]


def embed_headlines(splits: Splits) -> Arrays:
    """The model is too slow for millions, so a headline is a weighted mean of its single tokens' vectors."""
    model = MiniLM()
    counts = {name: _token_counts(model, items) for name, items in splits.items()}
    totals = sum(part.sum(axis=0, dtype=np.float64) for parts in counts.values() for part in parts)
    shares = np.float32(totals / totals.sum())
    start, end = model.tokens([""])[0]
    vectors = model.vectors([[start, token, end] for token in range(len(shares))])
    vectors -= shares @ vectors
    axes = np.linalg.svd(vectors, full_matrices=False)[2][:_HEADLINE_COLUMNS]
    weighted = (_RARE_TOKEN / (_RARE_TOKEN + shares))[:, None] * (vectors @ axes.T)
    arrays = {
        name: np.vstack([np.float16(unit(part @ weighted)) for part in parts])
        for name, parts in counts.items()
    }
    return arrays | {"day": np.array(splits["train"].tags, "datetime64[D]")}


def _token_counts(model: MiniLM, items: Items) -> list[scipy.sparse.csr_array]:
    parts, vocabulary = [], model.tokenizer.get_vocab_size()
    for span in spans(len(items.contents), 100_000):
        titles = model.tokens(items.contents[span], framed=False)
        tokens, starts = np.fromiter(chain.from_iterable(titles), np.int32), np.cumsum([0, *map(len, titles)])
        parts.append(
            scipy.sparse.csr_array(
                (np.ones(len(tokens), np.float32), tokens, starts), (len(titles), vocabulary)
            )
        )
    return parts
