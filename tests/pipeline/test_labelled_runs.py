import numpy as np
import pandas as pd
import pytest

from hch_core import HCH, InputError
from hch_core.metrics import mean_average_precision
from hch_core.training.reserved import withheld_rows
from hch_pipeline import train
from hch_storage import open_run
from tests.processes import hch_here

OPTIONS = {"bits": 16, "use_labels": True, "landmarks": 8}


@pytest.fixture
def small(digits):
    return digits["train"][:300], digits["train_labels"][:300]


@pytest.mark.parametrize("queries", ["own", "held out", "stored rows"])
def test_shuffling_the_queries_labels_changes_no_code(small, digits, tmp_path, queries):
    rows, labels = small
    options = OPTIONS | {"own": {"queries": digits["test"]}, "held out": {"holdout": 60}}.get(queries, {})
    own = {"query_labels": digits["test_labels"]} if queries == "own" else {}
    first = train(rows, tmp_path / "first", labels=labels, **options, **own)
    asked = withheld_rows(300) if queries == "stored rows" else np.setdiff1d(np.arange(300), first.ids)
    shuffled = labels.copy()
    shuffled[asked] = np.roll(labels[asked], 1)
    own = {name: np.roll(values, 1) for name, values in own.items()}
    second = train(rows, tmp_path / "second", labels=shuffled, **options, **own)
    np.testing.assert_array_equal(first.codes, second.codes)
    assert first.scores["map"] > 0.8 > 0.35 > second.scores["map"]


@pytest.mark.parametrize("form", ["list", "csv", "parquet", "npz"])
def test_missing_labels_give_the_estimators_codes_and_are_not_scored(small, digits, tmp_path, form):
    rows, labels = small
    known = np.arange(300) % 3 > 0
    gapped = pd.Series(labels, dtype="Int64").where(known)
    source, more = tmp_path / f"x.{form}", {}
    if form == "list":
        source, more = rows, {"labels": [int(n) if k else None for n, k in zip(labels, known, strict=True)]}
    elif form == "npz":
        np.savez(source, vectors=rows, labels=np.where(known, labels, np.nan))
    else:
        getattr(pd.DataFrame(rows).add_prefix("f").assign(label=gapped), f"to_{form}")(source, index=False)
    run = train(
        source,
        tmp_path / "run",
        queries=digits["test"],
        query_labels=digits["test_labels"],
        **OPTIONS,
        **more,
    )
    model = HCH(16, use_labels=True, landmarks=8).fit(rows, gapped)
    np.testing.assert_array_equal(run.codes, model.transform(rows))
    codes = model.transform(digits["test"]), run.codes[known]
    assert run.scores["map"] == pytest.approx(
        mean_average_precision(*codes, digits["test_labels"], labels[known])
    )
    assert run.scores["labelled_rows"] == 200
    hits = run.search(rows[0], 20)
    assert hits.labels[0].tolist() == [labels[row] if known[row] else None for row in hits.ids[0]]


@pytest.mark.parametrize(("labels", "message"), [(None, "has no labels"), (["a"] * 300, "only one class")])
def test_without_two_classes_nothing_is_begun(small, tmp_path, labels, message):
    with pytest.raises(InputError, match=message):
        train(small[0], tmp_path / "run", labels=labels, **OPTIONS)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_workers_learn_the_codes_that_the_estimator_learns_from_many_shards(shards, tmp_path):
    with np.load(shards.path) as file:
        rows, labels = file["vectors"], file["labels"].copy()
    flags = "--out", tmp_path / "run", "--use-labels", "--workers=2", *shards.flags
    assert hch_here("train", shards.path, *flags).returncode == 0
    labels[withheld_rows(len(labels))] = -1
    settings = dict(shards.settings)
    model = HCH(settings.pop("bits"), use_labels=True, **settings).fit(rows, labels)
    np.testing.assert_array_equal(open_run(tmp_path / "run").codes, model.transform(rows))
