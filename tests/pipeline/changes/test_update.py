import json
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from hch_core import InputError
from hch_pipeline import add, remove, rollback, search, sync, update, vacuum
from hch_storage import open_run
from tests.pipeline.changes.conftest import contents, frame, new_rows
from tests.processes import hch_here


def meeting(run, where):
    return sorted(open_run(run).search(np.zeros(6), 99, where=where).ids[0].tolist())


def values(run, name, *ids):
    return open_run(run).get(ids).metadata[name].tolist()


def test_new_columns_outlive_a_vacuum_a_sync_and_a_training_and_a_rollback_keeps_them(lake):
    following = lake.train()
    assert update(lake.out, pd.DataFrame({"id": ["s1", "s2", "?"], "stars": [5, 3, 1]})) == (2, 1, 40)
    add(
        lake.out,
        frame(new_rows(np.random.default_rng(1), ["x"])).assign(lang="de", stars=4.5),
        metadata=["lang"],
    )
    assert following.refresh()
    assert following.search(np.zeros(6), where="stars > 4").metadata["stars"].min() == 4.5

    def compacted():
        lake.write(all=lake.rows | {"s1": (lake.rows["s1"][0], "newer")}, a={}, b={}, c={})
        sync(lake.out)

    for step in (lambda: rollback(lake.out, to=1), lambda: vacuum(lake.out), compacted, lake.train):
        step()
        assert values(lake.out, "stars", "s0", "s1", "s2", "x") == [None, 5, 3, 4.5]
        assert meeting(lake.out, "lang = de or stars = 3") == ["s2", "x"]
    hch_here("verify", lake.out)


def test_a_null_is_set_and_a_key_that_a_record_lacks_is_left(lake, tmp_path):
    lake.train()
    records = [{"id": "s0", "note": None}, {"id": "s1", "sold": True}, {"id": "s2", "NOTE": "set"}]
    (tmp_path / "new.jsonl").write_text("\n".join(map(json.dumps, records[:2])))
    assert "Updated 2 of the 40" in hch_here("update", lake.out, tmp_path / "new.jsonl").stdout
    update(lake.out, records[1:])
    assert values(lake.out, "note", "s0", "s1", "s2") == [None, lake.rows["s1"][1], "set"]
    assert meeting(lake.out, "sold") == ["s1"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": ["s0"], "late": [1], "note": [5]}, "in the run that column has text"),
        ({"id": ["s0"], "embedding": [[0.5] * 6]}, "has vectors in embedding"),
        ({"id": ["s0"]}, "no named column beside its ids"),
        (np.zeros((2, 2)), "is no table"),
    ],
)
def test_a_bad_table_changes_nothing(lake, table, message):
    lake.train()
    with pytest.raises(InputError, match=message):
        update(lake.out, table)
    assert open_run(lake.out).version == 1


def test_rows_are_removed_by_a_condition_for_good(lake):
    lake.train()
    note = lake.rows["s0"][1]
    hch_here("remove", lake.out, "--where", "note = :note", "--param", f"note={note}")
    assert contents(lake.train()) == {key: row for key, row in lake.rows.items() if row[1] != note}
    add(lake.out, frame({"s39": ([0.0] * 6, "twin")}))
    with pytest.raises(InputError, match="only some of them meet"):
        remove(lake.out, where="note = twin")
    with pytest.raises(InputError, match="either --ids or --where"):
        remove(lake.out)


@pytest.mark.parametrize("suffix", ["parquet", "jsonl", "csv"])
def test_lists_are_kept_and_searched_by_their_items(lake, tmp_path, suffix):
    tags, sizes = [["red", 'a\n"red"'], ["dark red"], [], None], [[2, 2**60 + 1], [2.5], None, [20]]
    sizes[0 if suffix == "parquet" else 1] = [2]
    table = frame(lake.rows)[:12].assign(tags=tags * 3, sizes=sizes * 3)
    writers = {"parquet": table.to_parquet, "csv": lambda file: table.to_csv(file, index=False)}
    writers.get(suffix, lambda file: table.to_json(file, orient="records", lines=True))(
        tmp_path / f"rows.{suffix}"
    )
    lake.path = tmp_path / f"rows.{suffix}"
    lake.train(metadata="tags,sizes", types="tags:list,sizes:list" if suffix == "csv" else None)
    assert values(lake.out, "tags", "s0", "s1", "s2", "s3") == tags
    assert meeting(lake.out, "tags contains red") == ["s0", "s4", "s8"]
    assert meeting(lake.out, "tags not contains red and sizes is null") == ["s10", "s2", "s6"]
    assert meeting(lake.out, "sizes contains 20.0") == ["s11", "s3", "s7"]
    update(lake.out, {"id": ["s3"], "tags": [["red"]]})
    search(lake.out, like=["s0"], where="tags contains red", out=tmp_path / "hits.parquet")
    assert sorted(pq.read_table(tmp_path / "hits.parquet")["tags"].to_pylist()) == [["red"], tags[0], tags[0]]
    with pytest.raises(InputError, match="needs `contains`"):
        meeting(lake.out, "tags = red")
    with pytest.raises(InputError, match=r"has lists of numbers in tags, but the run has lists of text"):
        update(lake.out, {"id": ["s3"], "tags": [[1]]})


def as_dict(cells):
    return {"id": ["s1", "s2"], "when": cells}


def as_frame(cells):
    return pd.DataFrame(as_dict(pd.Series(cells, dtype=object)))


@pytest.mark.parametrize("table", [as_dict, as_frame])
def test_pythons_values_of_several_types_stay_as_they_are_or_are_refused(lake, table):
    lake.train()
    day, moment = date(2024, 1, 1), datetime(2024, 1, 1, 15, 30)
    for cells, kinds in (([day, 2024], "dates and numbers"), ([0.5, True], "booleans and numbers")):
        with pytest.raises(InputError, match=f"when.* holds {kinds}"):
            update(lake.out, table(cells))
    update(lake.out, table([day, moment]))
    assert values(lake.out, "when", "s1", "s2") == [datetime(2024, 1, 1), moment]
    update(lake.out, table([moment, np.nan]))
    assert values(lake.out, "when", "s1", "s2") == [moment, None]
