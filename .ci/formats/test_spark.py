"""The forms that Spark writes, made with pyarrow."""

import gzip
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from store import columns, load, refusal, run

SHANGHAI = "--property timezone=Asia/Shanghai"


def write(table: Any, file: str, **options: Any) -> None:
    """With INT96 times and the older layout of lists, and without Arrow's own schema."""
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    spark = {"flavor": "spark", "store_schema": False, "use_compliant_nested_type": False}
    pq.write_table(pa.table(table), file, **(spark | options))


@pytest.mark.parametrize("store_schema", [False, True])
def test_int96_is_utc_at_any_depth_and_in_any_year(store_schema: bool) -> None:
    times = [datetime(2025, 1, 1, 10), datetime(9999, 12, 31), datetime(1, 1, 1), None]
    texts = ["2025-01-01T10:00:00Z", "9999-12-31T00:00:00Z", "0001-01-01T00:00:00Z", None]
    entries = pa.map_(pa.string(), pa.timestamp("us"))
    table = {
        "id": [1, 2, 3, 4],
        "at": times,
        "record": [{"n": 1, "at": time} for time in times],
        "history": [[time] for time in times],
        "named": pa.array([[("k", time)] for time in times], entries),
    }
    write(table, "f.parquet", store_schema=store_schema)
    assert pq.ParquetFile("f.parquet").schema.column(1).physical_type == "INT96"
    load("f.parquet", f"--key id {SHANGHAI}")
    assert columns() == {
        "id": [1, 2, 3, 4],
        "at": texts,
        "record": [{"n": 1, "at": text} for text in texts],
        "history": [[text] for text in texts],
        "named": [{"k": text} for text in texts],
    }


def test_a_row_with_three_hours_to_live_lives_three_hours() -> None:
    write({"id": [1], "expires": [datetime.now(UTC) + timedelta(hours=3)]}, "f.parquet")
    load("f.parquet", f"--key id --ttl-field expires {SHANGHAI}")
    assert columns("--as-of +2h")["id"] == [1]
    assert columns("--as-of +4h") == {}


def test_a_page_that_fails_its_checksum_is_refused() -> None:
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    write({"id": [1, 2, 3]}, "f.parquet", write_page_checksum=True, **plain)
    load("f.parquet")
    sound = Path("f.parquet").read_bytes()
    three, nineteen = (key.to_bytes(8, "little") for key in (3, 19))
    Path("bad.parquet").write_bytes(sound.replace(three, nineteen, 1))
    assert pq.read_table("bad.parquet")["id"].to_pylist() == [1, 2, 19]
    assert "checksum" in refusal("insert c bad.parquet")
    assert columns() == {"id": [1, 2, 3]}


def test_a_folder_of_parts() -> None:
    write({"id": [1, 2], "n": pa.array([None, None])}, "out/country=de/part-00000.snappy.parquet")
    write({"id": [3], "n": pa.array([1], pa.int32())}, "out/country=fr/part-00000.snappy.parquet")
    write({"id": [4], "n": [2**40], "new": ["x"]}, "out/country=fr/part-00001.snappy.parquet")
    write({"id": [99]}, "out/_temporary/0/part-00002.snappy.parquet")
    for name in ["_SUCCESS", "._SUCCESS.crc", "_committed_1", "country=de/.part-00000.parquet.crc"]:
        Path("out", name).write_text("")
    load("out")
    assert columns() == {
        "id": [1, 2, 3, 4],
        "n": [None, None, 1, 2**40],
        "new": [None, None, None, "x"],
        "country": ["de", "de", "fr", "fr"],
    }


def test_compressed_csv_with_backslashes() -> None:
    Path("out").mkdir()
    parts = [rb"id,text" b"\n" rb'1,"say \"hi\", C:\\"' b"\n", b"", b'id,text\n2,""\n3,\n']
    for number, part in enumerate(parts):
        Path(f"out/part-{number:05}-c000.csv.gz").write_bytes(gzip.compress(part))
    assert "--escape" in refusal("create c --like out --key id")
    load("out", both="--escape '\\'")
    assert columns() == {"id": [1, 2, 3], "text": ['say "hi", C:\\', "", None]}


def test_a_column_that_no_field_takes_can_be_left_out_or_made_text() -> None:
    write({"id": [1], "odd": [{"x": float("nan")}]}, "f.parquet")
    run("create json --like f.parquet --key id")
    said = refusal("insert json f.parquet")
    assert "--ignore-column odd" in said and "--column-type odd=TYPE" in said
    load("f.parquet", both="--column-type odd=VARCHAR")
    assert columns() == {"id": [1], "odd": ['{"x":"NaN"}']}
    run("insert c f.parquet --ignore-column odd")
    assert columns() == {"id": [1], "odd": [None]}
