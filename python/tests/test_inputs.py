"""Every form of rows gives the same values."""

import math
import os
import sqlite3
from collections import namedtuple
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ebbstore
from ebbstore import Field

FORMS = {
    "dicts": list,
    "generator": iter,
    "columns": lambda rows: {name: [row[name] for row in rows] for name in rows[0]},
    "named tuples": lambda rows: [namedtuple("Row", row)(**row) for row in rows],
    "pandas": pd.DataFrame,
    "pandas with the key as index": lambda rows: pd.DataFrame(rows).set_index("id"),
    "pandas with a shuffled index": lambda rows: pd.DataFrame(rows, index=[7, 3, 9, 1]),
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "table": pa.Table.from_pylist,
    "batch": pa.RecordBatch.from_pylist,
    "reader": lambda rows: pa.Table.from_pylist(rows).to_reader(max_chunksize=1),
    "duckdb": lambda rows: duckdb.from_arrow(pa.Table.from_pylist(rows)),
}


@pytest.mark.filterwarnings("ignore:.*read only once")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_form_gives_the_schema_and_the_rows(path, rows, live, form):
    with ebbstore.create(path, like=form(rows), key="id", ttl_field="expires") as collection:
        assert collection.count() == 0
        assert collection.insert(form(rows)).rows == 4
        assert collection.query(in_key_order=True).to_list() == live
        assert collection.schema.fields[3].type == "FLOAT_VECTOR(2)"


def test_files_are_read_with_their_options(collection, tmp_path):
    csv, parquet = tmp_path / "rows.csv", tmp_path / "rows.parquet"
    csv.write_text("id;user;score;vec;extra\n5;cy;1,5;[1, 2];x\n")
    with pytest.raises(ebbstore.InvalidInputError, match=r"extra.*ignore_columns=\["):
        collection.insert(csv)
    collection.insert(csv, ignore_columns=["extra"], decimal_mark=",")
    pq.write_table(pa.Table.from_pylist([{"id": 6, "user": "di", "vec": [1.0, 2.0]}]), parquet)
    collection.insert([str(parquet)])
    assert [row["score"] for row in collection.get_many([5, 6])] == [1.5, None]
    with pytest.raises(TypeError, match="ignore_colums"):
        collection.insert(csv, ignore_colums=["extra"])


def test_each_type_returns_as_it_went_in(path):
    values = {
        "BOOL": True,
        "INT8": -128,
        "INT64": 2**63 - 1,
        "FLOAT": 0.5,
        "DOUBLE": 0.1,
        "VARCHAR": 'é\n"\u2028😀',
        "JSON": {"a": [1, None, "x"]},
        "TIMESTAMPTZ": datetime(2030, 1, 2, 3, 4, 5, 6, timezone.utc),
        "ARRAY<VARCHAR>": ["a", ""],
        "ARRAY<DOUBLE>": [math.inf],
        "GEOMETRY": bytes.fromhex("0101000000000000000000f03f0000000000000040"),
        "FLOAT_VECTOR(2)": [1.5, -2.0],
        "FLOAT16_VECTOR(2)": [1.5, -2.0],
        "BFLOAT16_VECTOR(2)": [1.5, -2.0],
        "INT8_VECTOR(2)": [1, -2],
        "BINARY_VECTOR(16)": b"\x00\xff",
        "SPARSE_FLOAT_VECTOR": {7: 0.5},
    }
    schema = {"id": "INT64"} | {f"f{number}": kind for number, kind in enumerate(values)}
    row = dict(zip(schema, [1, *values.values()], strict=True))
    empty = dict.fromkeys(schema) | {"id": 2}
    with ebbstore.create(path, schema=schema, key="id") as collection:
        collection.insert([row, empty])
        assert collection.query().to_list() == [row, empty]
        result = collection.query()
        for form in (result, result.to_polars(), result.to_pandas()):
            collection.insert(form)
            assert collection.query(in_key_order=True).to_list() == [row, empty]


def test_values_of_other_libraries_are_taken_in_dicts(path):
    @dataclass
    class Row:
        id: UUID
        number: object
        at: object

    schema = {"id": "VARCHAR", "number": "DOUBLE", "at": "TIMESTAMPTZ"}
    noon = datetime(2030, 1, 1, 12)
    given = [
        (np.float32(0.5), np.datetime64(noon, "ns")),
        (Decimal("1.5"), pd.Timestamp(noon)),
        (pd.NA, pd.NaT),
        (math.inf, date(2030, 1, 1)),
    ]
    with ebbstore.create(path, schema=schema, key="id") as collection:
        collection.insert(Row(UUID(int=n), *values) for n, values in enumerate(given))
        found = collection.get_many(UUID(int=n) for n in range(4))
        assert [(row["number"], row["at"]) for row in found] == [
            (0.5, noon.astimezone()),
            (1.5, noon.astimezone()),
            (None, None),
            (math.inf, datetime(2030, 1, 1).astimezone()),
        ]


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("JSON", [{"a": 1}, {"b": "x"}, None]),
        ("JSON", [[{"a": 1}], [{"a": 1.5, "b": 2}]]),
        ("JSON", [2**70, "x"]),
        ("ARRAY<DOUBLE>", [[1.0, math.nan], None]),
    ],
)
def test_objects_in_a_pandas_column_stay_as_they_are(path, kind, cells):
    with ebbstore.create(path, schema={"id": "INT64", "x": kind}, key="id") as collection:
        collection.insert(pd.DataFrame({"id": range(len(cells)), "x": cells}))
        assert repr([row["x"] for row in collection.query()]) == repr(cells)


def test_times_in_a_pandas_column_are_not_forced_into_one_type(path):
    day, noon = date(2030, 1, 1), datetime(2030, 1, 1, 12)
    with ebbstore.create(path, schema={"id": "INT64", "x": "TIMESTAMPTZ"}, key="id") as collection:
        with pytest.raises(ebbstore.InvalidInputError, match="1893456000"):
            collection.insert(pd.DataFrame({"id": [1, 2], "x": [noon, 1893456000]}))
        collection.insert(pd.DataFrame({"id": [1, 2], "x": [day, noon]}))
        assert collection.get(2)["x"] == noon.astimezone()


@pytest.mark.parametrize("form", [list, pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_durations_count_from_now(path, form):
    rows = form([{"id": n, "expires": timedelta(days=n)} for n in (-1, 1, 3)])
    with ebbstore.create(path, like=rows, key="id", ttl_field="expires") as collection:
        collection.insert(rows)
        assert (collection.count(), collection.count(as_of=timedelta(days=2))) == (2, 1)


def test_polars_columns_without_an_arrow_type(collection, live):
    collection.update(pl.DataFrame({"id": [2]}).with_columns(expires=None, score=None))
    assert collection.get(2) == live[1] | {"expires": None, "score": None}
    with pytest.raises(TypeError, match="object"):
        collection.update(pl.DataFrame({"id": [2], "user": pl.Series([object()], dtype=pl.Object)}))


def test_values_in_dicts_are_read_by_their_field(path):
    schema = {"id": "INT64", "n": "INT64", "text": "VARCHAR", "words": "SPARSE_FLOAT_VECTOR"}
    with ebbstore.create(path, schema=schema, key="id") as collection:
        collection.insert({"id": 1, "n": math.nan, "text": b"abc", "words": {np.int32(3): 0.5}})
        assert collection.get(1) == {"id": 1, "n": None, "text": "abc", "words": {3: 0.5}}


def test_like_warns_when_it_uses_rows_up(path):
    with pytest.warns(ebbstore.InputWarning, match="only once"):
        ebbstore.create(path, like=iter([{"id": 1}]), key="id").close()


def test_a_source_may_read_the_collection_through_a_library_that_lets_go_of_the_gil(script):
    printed = script("""
        import duckdb, ebbstore, pyarrow
        duckdb.sql("set threads=1")
        c = ebbstore.create("c", like=[{"id": 1}], key="id")
        c.insert({"id": 1})
        result = c.query()
        c.insert(duckdb.sql("select id + 1 as id from result"))
        c.insert({"id": pyarrow.table(result).num_rows + n} for n in [2])
        print(c.count())
    """)
    assert printed == "3"


def test_a_bad_row_is_named_and_nothing_is_written(collection, live):
    with pytest.raises(ebbstore.InvalidInputError, match="vec.*row 2"):
        collection.insert([live[0] | {"id": 5}, live[0] | {"id": 6, "vec": [1.0]}])
    with pytest.raises(TypeError, match="object"):
        collection.insert(live[0] | {"user": object()})
    with pytest.raises(TypeError, match="a row is a dict"):
        collection.insert([(1, 2)])
    assert collection.query(in_key_order=True).to_list() == live


def test_an_exception_of_the_source_comes_through_and_nothing_is_written(collection, live):
    def failing():
        yield from (live[0] | {"id": key} for key in range(10, 50_000))
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        collection.insert(failing())
    assert collection.count() == 3


def test_no_rows_are_no_error(collection, rows):
    for nothing in ([], iter([]), pd.DataFrame(rows)[:0], pl.DataFrame(rows)[:0]):
        assert collection.insert(nothing).rows == 0
    assert collection.delete(keys=[]).rows == 0


def test_a_source_is_read_on_the_thread_that_gave_it(path):
    with sqlite3.connect(":memory:") as database:
        numbers = (
            "with n(i) as (values(1) union all select i+1 from n limit 200000) select i from n"
        )
        with ebbstore.create(path, schema={"id": "INT64"}, key="id") as collection:
            assert collection.insert({"id": i} for (i,) in database.execute(numbers)).rows == 200000
    database.close()


def test_generated_keys_and_dynamic_members(path):
    like = [{"text": "a"}]
    with ebbstore.create(path, like=like, key="id", auto_id=True, dynamic=True) as collection:
        first, second = collection.insert([{"text": "a", "n": 1}, {"text": "b"}]).generated_keys
        assert collection.get(first) == {"id": first, "text": "a", "n": 1}
        assert collection.get(second) == {"id": second, "text": "b"}
        assert collection.count("n == 1") == 1


def test_a_schema_can_be_listed_or_copied(path, tmp_path):
    fields = (
        Field("id", "VARCHAR", max_length=8),
        Field("at", "TIMESTAMPTZ", default=datetime(2030, 1, 1, tzinfo=timezone.utc)),
    )
    settings = {"ttl": timedelta(days=2), "retention": timedelta(hours=1), "dynamic": True}
    with ebbstore.create(path, schema=fields, key="id", shards=2, **settings) as first:
        assert (first.schema.fields, first.schema.ttl) == (fields, timedelta(days=2))
        with ebbstore.create(tmp_path / "copy", schema=first.schema) as second:
            assert second.schema == first.schema


def test_a_schema_can_be_milvuss(path):
    described = {"fields": [{"name": "id", "type": 5, "is_primary": True}]}
    with ebbstore.create(path, schema=described) as collection:
        assert collection.schema.fields == (Field("id", "INT64"),)


def test_times_without_a_zone_are_local_in_dicts_and_warned_of_in_frames(script):
    printed = script(
        """
        import warnings, ebbstore, pandas
        from datetime import datetime
        rows = [{"id": 1, "at": datetime(2030, 1, 1, 8)}]
        c = ebbstore.create("c", like=rows, key="id")
        c.insert(rows)
        print(c.get(1)["at"].hour, c.count("at == {t}", params={"t": rows[0]["at"]}))
        with warnings.catch_warnings(record=True) as caught:
            c.insert(pandas.DataFrame(rows))
        print(caught[0].category.__name__, caught[0].filename)
        """,
        env=os.environ | {"TZ": "CST-8"},
    )
    assert printed.split() == ["0", "1", "InputWarning", "<string>"]
