"""Search through the stored index."""

import numpy as np
import pytest
import zarr

from hch_core import InputError
from hch_pipeline import add, remove, search, train, vacuum
from hch_storage import open_run
from tests.pipeline.index.conftest import COUNT, EVERY_LIST, LABELS, QUERIES, ROWS, distances, recall
from tests.pipeline.operations.conftest import without_cluster
from tests.run_files import index_of

METRICS = [{}, {"metric": "cosine"}, {"metric": "dot"}]


def lists_of_rows(folder):
    return zarr.open_array(index_of(folder) / "lists.zarr", mode="r")[:]


@pytest.mark.parametrize("options", [*METRICS, {"no_spill": True, "lists": 7}])
def test_all_lists_give_the_ranking_of_the_decoded_rows(indexed, options):
    run = open_run(indexed(**options))
    expected = distances(QUERIES[:50], run.model.decode(run.codes), run.settings["metric"])
    hits = run.search(QUERIES[:50], 30, nprobe=EVERY_LIST)
    np.testing.assert_allclose(hits.distances, np.sort(expected)[:, :30], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(
        hits.distances, np.take_along_axis(expected, hits.ids, 1), rtol=1e-3, atol=1e-5
    )


@pytest.mark.parametrize("options", METRICS)
def test_the_default_loses_under_a_hundredth_of_a_full_scans_recall(indexed, options):
    run = open_run(indexed(**options))
    metric, usual = run.settings["metric"], run.search(QUERIES, rescore="exact")
    assert recall(usual.ids, metric=metric) > 0.99
    np.testing.assert_allclose(
        usual.distances,
        np.take_along_axis(distances(QUERIES, ROWS, metric), usual.ids, 1),
        rtol=1e-4,
        atol=1e-6,
    )
    assert recall(run.search(QUERIES, nprobe=1, rescore="exact").ids, metric=metric) < 0.9


def test_each_row_is_in_its_nearest_list_and_one_other_unless_spilling_is_off(copied, tmp_path):
    lists = lists_of_rows(folder := copied())
    assert (lists[:, 0] != lists[:, 1]).all()
    assert lists.max() + 1 == round(2 * COUNT**0.5)
    found = open_run(folder).search(ROWS[:300], 1, nprobe=1, rescore="exact")
    assert np.mean(found.ids[:, 0] == np.arange(300)) > 0.97
    train(ROWS[:500], tmp_path / "plain", preset="compact", bits=16, lists=5, no_spill=True)
    assert set(map(tuple, lists_of_rows(tmp_path / "plain"))) == {(number, 0xFFFF) for number in range(5)}


@pytest.mark.parametrize("way", [{}, {"rescore": "exact", "shortlist": 700}])
def test_one_list_is_too_few_for_many_hits_and_no_row_comes_twice(indexed, way):
    hits = open_run(indexed()).search(QUERIES[:20], 700, nprobe=1, **way)
    assert np.isfinite(hits.distances).all()
    assert all(len(set(ids)) == 700 for ids in hits.ids)


@pytest.mark.parametrize("way", [{"nprobe": 3}, {"nprobe": 2, "label": range(40)}, {"recall": 0.9}])
def test_a_query_gets_the_same_hits_alone_and_in_a_batch(indexed, way):
    run = open_run(indexed())
    alone = [run.search(query, **way).ids[0] for query in QUERIES[:60]]
    np.testing.assert_array_equal(alone, run.search(QUERIES, **way).ids[:60])


@pytest.mark.parametrize("way", [{}, {"nprobe": 1}, {"recall": 0.9}])
def test_a_rare_filter_returns_every_row_that_passes(indexed, way):
    hits = open_run(indexed()).search(QUERIES[:20], 25, label=7, **way)
    assert (np.sort(hits.ids) == np.flatnonzero(LABELS == 7)).all()


@pytest.mark.parametrize("labels", [500, 50, 10])
def test_a_filter_keeps_the_recall_that_was_asked(indexed, labels):
    passing = np.flatnonzero(labels > LABELS)
    hits = open_run(indexed()).search(QUERIES, label=range(labels), recall=0.9)
    assert recall(np.searchsorted(passing, hits.ids), ROWS[passing]) > 0.88


def test_changes_go_through_the_lists_and_a_vacuum_changes_no_hit(copied):
    add(folder := copied(), QUERIES[:200])
    remove(folder, [*range(0, COUNT, 3), COUNT + 5])
    add(folder, QUERIES[200:])
    run, rows = open_run(folder), np.vstack([ROWS, QUERIES])
    expected = distances(QUERIES[::9], rows[run.ids]).argsort(axis=1)[:, :5]
    np.testing.assert_array_equal(run.search(QUERIES[::9], 5, rescore="exact").ids, run.ids[expected])
    ways = [{}, {"nprobe": 2}, {"recall": 0.9}, {"label": [1, 2, 3]}]
    before = [run.search(QUERIES, **way) for way in ways]
    vacuum(folder)
    assert len(list(folder.glob("*/index/*"))) == 1
    for way, hits in zip(ways, before, strict=True):
        np.testing.assert_array_equal(open_run(folder).search(QUERIES, **way), hits)


def test_zero_vectors_are_at_right_angles_to_all_under_cosine(tmp_path):
    rows = np.abs(ROWS[:600])
    rows[[5, 300]] = 0
    run = train(rows, tmp_path / "run", preset="compact", bits=16, metric="cosine")
    hits = run.search(-rows[:3], 2, nprobe=1)
    assert hits.ids.tolist() == [[5, 300]] * 3
    np.testing.assert_allclose(hits.distances, 1, rtol=1e-6)


def test_a_long_row_that_is_added_is_found_by_inner_product(copied):
    add(folder := copied(metric="dot"), 30 * QUERIES[:1])
    asking = QUERIES[QUERIES @ QUERIES[0] > 0.25 * QUERIES[0] @ QUERIES[0]]
    way = {"rescore": "exact", "shortlist": COUNT}  # its code tells little, so only routing is tested
    assert (open_run(folder).search(asking, 1, **way).ids == COUNT).all()


@pytest.mark.parametrize("way", [{"nprobe": 5}, {"recall": 0.95, "label": [3, 4]}])
def test_workers_whose_cache_holds_few_lists_find_the_same(indexed, tmp_path, monkeypatch, way):
    monkeypatch.setattr("hch_storage.search.stored_lists._LOW_MEMORY_BYTES", 100_000)
    np.save(tmp_path / "queries.npy", QUERIES)
    with without_cluster():
        search(indexed(), tmp_path / "queries.npy", out=tmp_path / "hits.npz", workers=2, **way)
    found, expected = np.load(tmp_path / "hits.npz"), open_run(indexed()).search(QUERIES, **way)
    np.testing.assert_array_equal([found["distances"], found["ids"]], expected)


@pytest.mark.slow
def test_from_a_store_a_query_fetches_only_ranges_of_its_lists(indexed, bucket, proxy):
    bucket.files.put(indexed(), f"{bucket.url}/run", recursive=True)
    proxy.fail(403, "GET", r"/codes|\A(?![\s\S]*range:)\S*blocks-")
    remote, local = open_run(f"{bucket.url}/run"), open_run(indexed())
    for way in ({"nprobe": 3}, {"recall": 0.95}, {"label": 3}):
        np.testing.assert_array_equal(remote.search(QUERIES[:5], **way), local.search(QUERIES[:5], **way))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "neighbors", "metric": "dot"}, "cannot rank by inner product. Choose --preset compact"),
        ({"lists": 4}, "--lists means nothing to the preset semantic"),
        ({"preset": "paper", "no_spill": True}, "--no-spill means nothing"),
        ({"preset": "compact", "lists": 0}, "--lists is 0"),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train(ROWS, tmp_path / "run", **options)
