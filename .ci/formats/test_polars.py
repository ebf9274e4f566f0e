"""What Polars writes."""

from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import polars as pl
import pytest

from store import columns, load

SCALARS: dict[str, list[Any]] = {
    "id": [1, 2],
    "name": ["", None],
    "score": [1e-300, None],
    "seen": ["2025-01-01T10:00:00.000001Z", None],
}
WRITERS: dict[str, Callable[[Any, str], None]] = {
    "f.parquet": pl.DataFrame.write_parquet,
    "f.arrow": lambda frame, file: frame.write_ipc(file, compression="zstd"),
    "f.arrows": pl.DataFrame.write_ipc_stream,
    "f.csv": pl.DataFrame.write_csv,
    "f.json": pl.DataFrame.write_json,
    "f.ndjson": pl.DataFrame.write_ndjson,
}


@pytest.mark.parametrize("file", WRITERS)
def test_scalars_in_every_format(file: str) -> None:
    seen = [datetime(2025, 1, 1, 10, 0, 0, 1, tzinfo=UTC), None]
    WRITERS[file](pl.DataFrame({**SCALARS, "seen": seen}), file)
    load(file)
    assert columns() == SCALARS


@pytest.mark.parametrize("file", ["f.parquet", "f.arrow", "f.arrows"])
def test_its_own_types(file: str) -> None:
    frame = pl.DataFrame(
        [
            pl.Series("id", [10**19, 2**64 - 1], pl.UInt64),
            pl.Series("level", ["low", None], pl.Enum(["low", "high"])),
            pl.Series("labels", [["a"], []], pl.List(pl.Categorical)),
            pl.Series("vector", [[0.5, 1], None], pl.Array(pl.Float32, 2)),
            pl.Series("hashes", [[2**64 - 1], []], pl.List(pl.UInt64)),
            pl.Series("holes", [["a", None], None]),
            pl.Series("nested", [{"a": [1], "b": None}, None]),
            pl.Series("wait", [timedelta(days=-1), None], pl.Duration("ms")),
            pl.Series("clock", [time(1, 2, 3), None]),
            pl.Series("blob", [b"\x89PNG", None]),
            pl.Series("wide", [Decimal(1234567890123456789), None], pl.Decimal(20, 0)),
            pl.Series("nanos", [1_000_000_999, None]).cast(pl.Datetime("ns", "Asia/Tokyo")),
            pl.Series("nothing", [None, None]),
        ]
    )
    WRITERS[file](frame, file)
    load(file)
    assert columns() == {
        "id": [str(10**19), str(2**64 - 1)],
        "level": ["low", None],
        "labels": [["a"], []],
        "vector": [[0.5, 1], None],
        "hashes": [[2**64 - 1], []],
        "holes": [["a", None], None],
        "nested": [{"a": [1], "b": None}, None],
        "wait": [-86_400_000_000, None],
        "clock": ["01:02:03", None],
        "blob": [[0x89, *b"PNG"], None],
        "wide": [1234567890123456789, None],
        "nanos": ["1970-01-01T00:00:01Z", None],
        "nothing": [None, None],
    }


def test_partitioned_parquet() -> None:
    written = {"id": [1, 2, 3], "country": ["de", "a b", None]}
    pl.DataFrame(written).write_parquet("hive", partition_by="country")
    load("hive")
    assert columns() == written
