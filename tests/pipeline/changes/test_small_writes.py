"""What small changes write and read. Bytes and files are counted; nothing is timed."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from hch_core import InputError
from hch_pipeline import add, remove, train
from hch_storage import open_run
from hch_storage.folder import id_index, new_fragments
from hch_storage.folder.logs import merge_count
from hch_storage.objects import checksums
from hch_storage.objects.location import Location
from tests.processes import hch_here
from tests.run_files import all_files, reader_of

VECTORS = np.random.default_rng(0).standard_normal((900, 12), np.float32)


def table(rows, spell=str):
    ids = [spell(row) for row in rows]
    notes = [None if row % 5 == 0 else f"note {row}" for row in rows]
    return pd.DataFrame(
        {"id": ids, "embedding": list(VECTORS[rows]), "label": np.r_[rows] % 3, "note": notes}
    )


def trained(folder, preset="compact", spell=str):
    return train(table(range(600), spell), folder, preset=preset, bits=16, metadata=["note"])


def test_pieces_stay_logarithmic_whatever_their_sizes():
    for sizes in ([1] * 1000, range(1000, 0, -1), np.random.default_rng(0).integers(1, 500, 1000).tolist()):
        pieces = []
        for size in sizes:
            pieces.append(size)
            count = merge_count(pieces)
            pieces[-count:] = [sum(pieces[-count:])]
            assert len(pieces) <= sum(pieces).bit_length()


@pytest.mark.parametrize("preset", ["compact", "neighbors"])
def test_single_adds_merge_and_a_refreshed_run_finds_what_brute_force_does(tmp_path, monkeypatch, preset):
    monkeypatch.setattr(new_fragments, "_SMALL_ROWS", 20)  # so that some merge into Zarr
    run, live = trained(tmp_path, preset), np.arange(900) < 600
    for row in range(600, 700):
        add(tmp_path, table([row]))
        live[row] = True
        if row % 7 == 0:
            remove(tmp_path, [str(row - 3), str(row - 600)])
            live[[row - 3, row - 600]] = False
        assert run.refresh()
        passing = np.flatnonzero(live & (np.arange(900) % 5 != 0) & (np.arange(900) % 3 == 1))
        hits = run.search(VECTORS[row], 5, rescore="exact", where="note is not null", label=1)
        nearest = passing[cdist(VECTORS[[row]], VECTORS[passing])[0].argsort()[:5]]
        assert hits.ids[0].tolist() == list(map(str, nearest))
        assert hits.metadata["note"][0].tolist() == [f"note {each}" for each in nearest]
    assert [fragment.rows for fragment in reader_of(tmp_path).fragments] == [600, 64, 32, 4]
    np.testing.assert_array_equal(run.search(VECTORS), open_run(tmp_path).search(VECTORS))
    assert "intact" in hch_here("verify", tmp_path).stdout


def test_one_added_row_is_one_small_object_and_a_refresh_reads_only_that(tmp_path, monkeypatch):
    run = trained(tmp_path)
    add(tmp_path, table([600, 601]))
    run.refresh()
    run.search(VECTORS[0], where="note != x")
    before = all_files(tmp_path)
    add(tmp_path, table([602]))
    written = {path: data for path, data in all_files(tmp_path).items() if before.get(path) != data}
    assert sorted(path.parent.name for path in written) == ["fragments", "versions"]
    assert sum(map(len, written.values())) < 4096

    read, whole = set(), checksums._present
    monkeypatch.setattr(checksums, "_present", lambda *given: read.add(given[0].local) or whole(*given))
    assert run.refresh()
    assert read <= written.keys()


@pytest.mark.parametrize("spell", [str, int])
def test_get_gives_rows_in_the_order_asked_through_the_stored_index(tmp_path, monkeypatch, spell):
    monkeypatch.setattr(id_index, "_SEGMENT_ROWS", 256)
    monkeypatch.setattr(id_index, "_BUCKET_ROWS", 16)
    trained(tmp_path, spell=spell)
    add(tmp_path, table([700, 701], spell).assign(id=[spell(700), spell(8)]), replace=True)
    remove(tmp_path, [spell(9)])
    monkeypatch.setattr("hch_storage.folder.reader.scan_for_ids", None)
    run, asked = open_run(tmp_path), [599, 8, 0, 700, 300, 599]
    ids, vectors, labels, metadata = run.get(map(spell, asked))
    expected = table([599, 701, 0, 700, 300, 599])
    assert ids.tolist() == list(map(spell, asked))
    np.testing.assert_array_equal(vectors, list(expected["embedding"]))
    assert labels.tolist() == expected["label"].tolist()
    assert metadata["note"].tolist() == ["note 599", "note 701", None, None, None, "note 599"]
    assert run.get(spell(3)).vectors.shape == (1, 12)
    monkeypatch.setattr(id_index, "_FEW_IDS", 0)
    np.testing.assert_array_equal(run.get(map(spell, range(10, 600, 10))).vectors, VECTORS[10:600:10])
    assert run.get([]).vectors.shape == (0, 12)
    for unknown in (9, 5000):
        with pytest.raises(InputError, match=f"no row with the id '{unknown}'"):
            run.get([spell(1), spell(unknown)])


def test_ids_that_share_a_hash_are_told_apart(tmp_path):
    twins = ["plumless", "buckeroo"]  # which have the same CRC32
    run = train(VECTORS[:50], tmp_path, ids=[twins[0], *map(str, range(49))], preset="neighbors")
    with pytest.raises(InputError, match="buckeroo"):
        run.get(twins)
    assert remove(tmp_path, twins[1:]).removed == 0


def test_hits_read_only_the_chunks_of_their_own_texts(tmp_path, monkeypatch):
    texts = [f"{row:04}" * 250 for row in range(900)]
    run = train(table(range(900)).assign(note=texts), tmp_path, preset="neighbors", metadata=["note"])
    hits, sizes, read = run.search(VECTORS[5], 1, rescore="exact"), [], Location.read
    monkeypatch.setattr(Location, "read", lambda *given: sizes.append(len(data := read(*given))) or data)
    assert hits.metadata["note"].tolist() == [[texts[5]]]
    assert sum(sizes) < sum(map(len, texts)) / 10


def test_alternating_searches_are_each_prepared_once(tmp_path, monkeypatch):
    run = trained(tmp_path)
    ways = [{"k": k, "where": f"note > 'note {n}'"} for k in (1, 5) for n in range(10)]
    ways += [{"only": [str(n), "7"]} for n in range(10)]
    first = [run.search(VECTORS[0], **way).ids.tolist() for way in ways]
    monkeypatch.setattr("hch_storage.search.searcher.Searcher.prepare", None)
    assert [run.search(VECTORS[0], **way).ids.tolist() for way in ways] == first
