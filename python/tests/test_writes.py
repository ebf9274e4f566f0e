"""Conditions, counters and batches."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from types import MappingProxyType

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ebbstore

FIELDS = {"id": "VARCHAR", "hits": "INT8", "note": "VARCHAR", "expires": "TIMESTAMPTZ"}
GONE = timedelta(days=-1)


@pytest.fixture
def counters(path):
    with ebbstore.create(path, schema=FIELDS, key="id", ttl_field="expires", durable=False) as c:
        c.insert([{"id": "a", "hits": 1}, {"id": "b", "hits": 5}, {"id": "null"}])
        c.insert({"id": "expired", "hits": 7, "expires": GONE})
        yield c


def hits(collection):
    return {row["id"]: row["hits"] for row in collection.query()}


def counts(written):
    return written.rows, written.missing


def test_an_insert_if_absent_takes_an_expired_row_for_absent(counters):
    assert counters.insert({"id": "a", "hits": 9}, if_absent=True).rows == 0
    frame = pd.DataFrame({"id": ["b", "expired", "new", "new"], "hits": [9, 2, 3, 4]})
    assert counters.insert(frame, if_absent=True).rows == 2
    assert hits(counters) == {"a": 1, "b": 5, "null": None, "expired": 2, "new": 3}


def test_adding_keeps_null_and_refuses_an_overflow_whole(counters):
    written = counters.update(keys=["a", "null", "expired"], add={"hits": np.int64(2)})
    assert counts(written) == (2, 1)
    counters.update(filter="hits > 3", add=MappingProxyType({"hits": -1}), set={"note": "less"})
    assert (hits(counters), counters.get("b")["note"]) == ({"a": 3, "b": 4, "null": None}, "less")
    for add, cause in [({"hits": 124}, "overflow"), ({"hits": 0.5}, "add"), ({"note": 1}, "add")]:
        with pytest.raises(ebbstore.InvalidInputError, match=cause):
            counters.update(keys=["a", "b"], add=add)
    for wrong in ({"keys": "a"}, {"add": {"hits": 1}}, {"keys": "a", "add": 1}):
        with pytest.raises(TypeError):
            counters.update(**wrong)
    assert hits(counters) == {"a": 3, "b": 4, "null": None}


def test_threads_lose_no_hit(counters):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: counters.update(keys="a", add={"hits": 1}), range(120)))
    assert counters.get("a")["hits"] == 121


def test_a_filter_is_a_condition_on_keys_and_on_rows(counters):
    condition = {"filter": "hits < {most}", "params": {"most": 5}}
    assert counts(counters.update(keys=["a", "b"], set={"hits": 2}, **condition)) == (1, 1)
    changes = [{"id": "a", "note": "x"}, {"id": "b", "note": "y"}]
    assert counts(counters.update(changes, add={"hits": 1}, **condition)) == (1, 1)
    assert hits(counters) == {"a": 3, "b": 5, "null": None}
    assert [counters.get(key)["note"] for key in "ab"] == ["x", None]


def test_an_update_can_insert_missing_keys(counters):
    def is_allowed(key):
        limit = {"filter": "hits < 2", "add": {"hits": 1}, "insert_missing": True}
        return counters.update(keys=key, **limit).rows == 1

    assert [is_allowed("expired") for _ in range(3)] == [True, True, False]
    counters.update([{"id": "a", "note": "x"}, {"id": "c", "note": "y"}], insert_missing=True)
    assert hits(counters) == {"a": 1, "b": 5, "c": None, "null": None, "expired": 2}


def test_a_delete_tells_what_was_there(counters):
    assert counts(counters.delete(keys=["a", "expired", "never"])) == (3, 2)


def test_a_delete_by_key_works_despite_a_damaged_segment(collection, path, caplog):
    collection.flush()
    collection.close()
    for file in (path / "insert_log").rglob("*"):
        if file.is_file():
            file.write_bytes(bytes(file.stat().st_size))
    with ebbstore.open(path) as damaged:
        assert counts(damaged.delete(keys=[1, 9])) == (2, 0)
    assert "could not be counted" in caplog.text


def test_a_batch_is_one_write_whose_steps_see_each_other(counters):
    counters.create_partition("other")
    with counters.batch() as batch:
        batch.require("a", "hits == {n}", params={"n": 1})
        batch.require("b")
        batch.require_absent("expired")
        batch.insert([{"id": "c", "hits": 1}, {"id": "a"}], if_absent=True, partition="other")
        batch.update(keys=["a", "c"], add={"hits": 1})
        batch.update({"id": "c", "note": "x"})
        batch.update(filter="note == 'x'", add={"hits": 10})
        batch.delete(keys=["b", "never"])
        batch.delete(filter="hits is null")
        assert counters.get("c") is None
    assert (hits(counters), counters.count(partitions="other")) == ({"a": 2, "c": 12}, 1)
    assert counts(batch.written) == (8, 1)
    assert batch.written.timestamp == counters.snapshot().last_write


@pytest.mark.parametrize(
    "guard",
    [
        lambda batch: batch.require("a", "hits == 1"),
        lambda batch: batch.require("expired"),
        lambda batch: batch.require_absent("b"),
    ],
)
def test_a_guard_that_fails_at_the_commit_leaves_nothing(counters, guard):
    with pytest.raises(ebbstore.ConflictError, match="nothing"), counters.batch() as batch:
        batch.insert({"id": "new"})
        guard(batch)
        counters.update(keys="a", add={"hits": 1})
    assert (counters.get("new"), batch.written) == (None, None)


def test_an_exception_drops_its_step_or_else_the_batch(counters):
    def failing():
        yield from ({"id": str(n)} for n in range(5000))
        raise KeyError

    with counters.batch() as batch:
        batch.delete(keys="a")
        with pytest.raises(KeyError):
            batch.insert(failing())
    with pytest.raises(KeyError), counters.batch() as dropped:
        dropped.delete(keys="b")
        raise KeyError
    assert hits(counters) == {"b": 5, "null": None}
    for unopened in (batch, counters.batch()):
        with pytest.raises(ebbstore.InvalidInputError, match="with"):
            unopened.delete(keys="b")


@pytest.mark.parametrize("call", ["insert", "insert if absent", "update"])
def test_a_source_may_write_to_the_collection_however_large_it_is(script, call):
    how = {"insert if absent": "if_absent=True", "update": "insert_missing=True"}.get(call, "")
    printed = script(f"""
        import ebbstore
        c = ebbstore.create("c", schema={{"id": "INT64", "text": "VARCHAR"}}, key="id")
        c.insert([{{"id": -1}}, {{"id": -2}}])
        def rows():
            c.delete(keys=-1)
            yield from ({{"id": n, "text": "x" * 60_000}} for n in range(600))
            c.delete(filter="id < 0")
            yield {{"id": 600}}
        print(c.{call.split()[0]}(rows(), {how}).rows, c.count())
    """)
    assert printed == "601 601"


@pytest.mark.parametrize("column", [list, set, np.array, pa.array, pd.Series])
@pytest.mark.parametrize("key", [int, str])
def test_a_long_column_of_keys_is_taken_whole(path, column, key):
    rows = [{"id": key(number)} for number in (0, 65_535, 65_536, 69_999, 70_000)]
    with ebbstore.create(path, like=rows, key="id") as collection:
        collection.insert(rows)
        keys = column([key(number) for number in range(70_000)])
        assert counts(collection.delete(keys=keys)) == (70_000, 69_996)
        assert collection.query().to_list() == rows[-1:]


def test_a_delete_makes_no_object_for_all_its_keys_at_once(path):
    keys = np.arange(1000, 501_000)
    with ebbstore.create(path, like=[{"id": 1}], key="id") as collection:
        tracemalloc.start()
        collection.delete(keys=keys)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2 * keys.nbytes


@pytest.mark.parametrize("content", [b"a\xff", "é".encode()])
def test_text_that_is_not_utf8_never_reaches_the_log(path, content):
    offsets = pa.py_buffer(np.array([0, 1, 2], np.int32))
    unchecked = pa.Array.from_buffers(pa.string(), 2, [None, offsets, pa.py_buffer(content)])
    with ebbstore.create(path, schema={"id": "INT64", "text": "VARCHAR"}, key="id") as collection:
        with pytest.raises(ebbstore.InvalidInputError, match="UTF-8"):
            collection.insert(pa.table({"id": [1, 2], "text": unchecked}))
        collection.insert({"id": 3, "text": "é"})
    with ebbstore.open(path) as collection:
        assert collection.query().to_list() == [{"id": 3, "text": "é"}]
