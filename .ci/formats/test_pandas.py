"""What pandas and NumPy write."""

import uuid
from collections.abc import Callable
from datetime import date, time
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest

from store import columns, load, refusal, run, types

UUIDS = ["00112233-4455-6677-8899-aabbccddeeff", "f81d4fae-7dec-11d0-a765-00a0c91e6bf6"]
PLAIN: dict[str, list[Any]] = {
    "id": [7, 9],
    "name": ['Zoë, "Z"', None],
    "score": [0.1, None],
    "ok": [True, False],
    "tags": [["a", "it's", "b\nc"], []],
    "extra": [{"k": 1, "s": "x"}, {"k": 2, "s": None}],
    "vector": [[0.1, -2.0], [1e-05, 3.5]],
    "expires": ["2100-01-01T10:00:00.123Z", None],
}


def frame() -> Any:
    made = pd.DataFrame(PLAIN, index=[5, 3])
    made["expires"] = pd.to_datetime(made["expires"])
    made["vector"] = [np.array(vector, dtype=np.float32) for vector in PLAIN["vector"]]
    return made


def as_json(**options: Any) -> Callable[[Any, str], None]:
    return lambda made, file: made.to_json(file, date_format="iso", double_precision=7, **options)


WRITERS: dict[str, Callable[[Any, str], None]] = {
    "f.parquet": pd.DataFrame.to_parquet,
    "f.feather": pd.DataFrame.to_feather,
    "f.csv": pd.DataFrame.to_csv,
    "f.csv.gz": pd.DataFrame.to_csv,
    "f.tsv": lambda made, file: made.to_csv(file, sep="\t"),
    "levels.csv": lambda made, file: made.set_index([[1, 2], ["a", "b"]]).to_csv(file),
    "indexed.csv": lambda made, file: made.set_index("id").to_csv(file),
    "indexed.parquet": lambda made, file: made.set_index("id").to_parquet(file),
    "lines.jsonl.gz": as_json(orient="records", lines=True),
    **{f"{way}.json": as_json(orient=way) for way in ["records", "columns", "index", "split"]},
    "table.json": as_json(orient="table"),
}


@pytest.mark.parametrize("file", WRITERS)
def test_a_frame_in_every_format(file: str) -> None:
    WRITERS[file](frame(), file)
    load(file, "--key id --ttl-field expires")
    assert columns() == PLAIN
    assert types()["vector"] == "FLOAT_VECTOR"


@pytest.mark.parametrize("file", WRITERS)
def test_a_frame_without_keys(file: str) -> None:
    WRITERS[file](frame(), file)
    assert 'no column "pk"' in refusal(f"create c --like {file} --key pk")
    load(file, "--key pk --auto-id")
    found = columns()
    assert len(set(found.pop("pk"))) == 2
    assert found == PLAIN


def test_a_range_index_with_a_name_is_a_column() -> None:
    pd.DataFrame({"x": [1, 2, 3]}, index=pd.RangeIndex(10, 4, -2, name="id")).to_parquet("f.pq")
    load("f.pq")
    assert columns() == {"id": [6, 8, 10], "x": [3, 2, 1]}


@pytest.mark.parametrize("file", ["f.csv", "f.parquet", "columns.json"])
def test_an_index_that_is_declared_is_kept(file: str) -> None:
    WRITERS[file](pd.DataFrame({"x": [1, 2, 3]}, index=[5, 3, 9]), file)
    load(file, "--key __index_level_0__")
    assert columns() == {"__index_level_0__": [3, 5, 9], "x": [2, 1, 3]}


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_unix_time_needs_its_unit(unit: str) -> None:
    times = pd.to_datetime(["2100-01-01T10:00:00Z", None])
    pd.DataFrame({"id": [1, 2], "expires": times}).to_json("f.json", date_unit=unit)
    created = run(
        "create c --like f.json --key id --ttl-field expires --property timezone=Asia/Tokyo"
    )
    assert "--unix-time" in created.stderr
    assert "--unix-time" in refusal("insert c f.json")
    run(f"insert c f.json --unix-time {unit}")
    assert columns() == {"id": [1, 2], "expires": ["2100-01-01T10:00:00Z", None]}


@pytest.mark.parametrize("file", ["f.parquet", "f.feather"])
def test_awkward_columns(file: str) -> None:
    written = {
        "id": [uuid.UUID(text) for text in UUIDS],
        "nanos": pd.to_datetime(["2025-01-01T00:00:00.123456789Z", "1969-12-31T23:59:59.9999995Z"]),
        "wait": pd.to_timedelta(["90s", None]),
        "latency": pd.to_timedelta([1500, 1], unit="ns"),
        "blob": [b"\x00\xff", b""],
        "hash": np.array([2**64 - 1, 1], dtype=np.uint64),
        "holes": [[1, None], []],
        "wide": [Decimal(1234567890123456789), Decimal(-1)],
        "wider": [Decimal(10**25 + 1), None],
        "fine": [Decimal("1234567890.123456789012"), None],
        "price": [Decimal("19.99"), None],
        "day": [date(2025, 1, 2), None],
        "clock": [time(10, 30, 1), None],
        "kind": pd.Categorical(["a", None]),
        "count": pd.array([None, 3], dtype="Int32"),
    }
    WRITERS[file](pd.DataFrame(written), file)
    load(file)
    assert columns() == {
        "id": UUIDS,
        "nanos": ["2025-01-01T00:00:00.123456Z", "1969-12-31T23:59:59.999999Z"],
        "wait": [90_000_000, None],
        "latency": ["PT0.0000015S", "PT0.000000001S"],
        "blob": [[0, 255], []],
        "hash": ["18446744073709551615", "1"],
        "holes": [[1, None], []],
        "wide": [1234567890123456789, -1],
        "wider": ["10000000000000000000000001", None],
        "fine": ["1234567890.123456789012", None],
        "price": [19.99, None],
        "day": ["2025-01-02T00:00:00Z", None],
        "clock": ["10:30:01", None],
        "kind": ["a", None],
        "count": [None, 3],
    }


@pytest.mark.parametrize("file", ["f.parquet", "f.csv", "records.json"])
def test_lists_of_doubles_can_be_kept(file: str) -> None:
    written = {"id": [1], "times": [[1700000000.5, 1700000060.5]]}
    WRITERS[file](pd.DataFrame(written), file)
    option = "--column-type 'times=ARRAY<DOUBLE>'"
    assert option in run(f"create rounded --like {file} --key id").stderr
    load(file, f"--key id {option}")
    assert columns() == written


def test_numpy_in_cells() -> None:
    long = np.arange(300, dtype=np.float32) / 4
    written = {
        "id": [1],
        "wrapped": [long],
        "scalars": [list(long[:3])],
        "words": [np.array(["a", "b c"])],
        "flags": [np.array([True, False])],
    }
    pd.DataFrame(written).to_csv("f.csv")
    load("f.csv")
    assert columns() == {
        "id": [1],
        "wrapped": [long.tolist()],
        "scalars": [[0, 0.25, 0.5]],
        "words": [["a", "b c"]],
        "flags": [[True, False]],
    }


def test_a_vector_that_numpy_shortened_is_named() -> None:
    pd.DataFrame({"id": [1], "v": [np.ones(1536)]}).to_csv("f.csv")
    assert "left out the middle" in run("create text --like f.csv --key id").stderr
    run("create c --like f.csv --key id --column-type 'v=FLOAT_VECTOR(1536)'")
    assert "left out the middle" in refusal("insert c f.csv")


def test_a_european_report() -> None:
    report = pd.DataFrame({"id": [1, 2, 3, "Total"], "price": [1.5, None, 2.25, 3.75]})
    report.to_csv("f.csv", sep=";", decimal=",", na_rep="n/a", index=False)
    said = run("create text --like f.csv --key id").stderr
    options = ["--decimal-mark ,", "--null n/a", "--skip-footer 1"]
    assert all(words in said for words in [*options, '"1,5"', '"Total"']), said
    load("f.csv", both=" ".join(options))
    assert columns() == {"id": [1, 2, 3], "price": [1.5, None, 2.25]}


def test_partitioned_parquet() -> None:
    written = {"id": [1, 2, 3], "year": [2024, 2025, 2025], "city": ["São Paulo", "a/b=c", None]}
    pd.DataFrame(written).to_parquet("hive", partition_cols=["year", "city"])
    load("hive")
    assert columns() == written


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["<f2", "<f4", ">f4", "<f8", "i1"])
def test_a_matrix_of_vectors(dtype: str, order: str) -> None:
    matrix = np.arange(12).reshape(4, 3).astype(dtype, order=order)
    np.save("embeddings.npy", matrix)
    load("embeddings.npy", "--key id --auto-id")
    assert columns()["embeddings"] == matrix.tolist()


def test_numbered_matrices_are_parts() -> None:
    Path("parts").mkdir()
    for part in [1, 2, 10]:
        np.save(f"parts/emb_{part}.npy", np.full((part, 2), part, dtype=np.float32))
    load("parts", "--key id --auto-id")
    assert columns()["emb"] == [[1, 1]] + [[2, 2]] * 2 + [[10, 10]] * 10


def test_an_array_of_records() -> None:
    layout = [("id", ">i4"), ("名", "U3"), ("seen", "M8[s]"), ("day", "M8[D]"), ("v", "f4", (2,))]
    records = [(1, "é😀", "2025-01-01T10:00", "2025-01-02", [1, 2]), (2, "", "NaT", "NaT", [3, 4])]
    with pytest.warns(UserWarning, match="format 3.0"):
        np.save("f.npy", np.array(records, dtype=layout))
    load("f.npy")
    assert columns() == {
        "id": [1, 2],
        "名": ["é😀", ""],
        "seen": ["2025-01-01T10:00:00Z", None],
        "day": ["2025-01-02T00:00:00Z", None],
        "v": [[1, 2], [3, 4]],
    }


@pytest.mark.parametrize("file", ["f.csv", "f.parquet"])
def test_a_series_of_keys(file: str) -> None:
    pd.DataFrame({"id": [1, 2, 3, 4]}).to_csv("all.csv")
    load("all.csv")
    WRITERS[file](pd.DataFrame({"user": [2, 4, 9]}, index=[1, 3, 0]), file)
    run(f"delete c --keys {file}")
    assert columns() == {"id": [1, 3]}
