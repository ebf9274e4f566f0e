"""Every form of pymilvus's bulk writer."""

import json
import struct
from pathlib import Path
from typing import Any

import ml_dtypes
import numpy as np
import pytest
from pymilvus import CollectionSchema, DataType, FieldSchema
from pymilvus.bulk_writer import BulkFileType, LocalBulkWriter

from store import Row, columns, load, refusal, rows, run

FORMS = ["JSON", "JSONL", "CSV", "PARQUET", "NUMPY"]
POINT = struct.pack("<BIdd", 1, 1, 1.5, -2).hex()

# For each field: its type, its parameters, the value written and the value expected.
Fields = dict[str, tuple[str, dict[str, Any], Any, Any]]
IN_EVERY_FORM: Fields = {
    "flag": ("BOOL", {}, True, True),
    "tiny": ("INT8", {}, -128, -128),
    "long": ("INT64", {}, 2**63 - 1, 2**63 - 1),
    "single": ("FLOAT", {}, 0.1, 0.1),
    "double": ("DOUBLE", {}, 1 / 3, 1 / 3),
    "text": ("VARCHAR", {"max_length": 20}, 'é, "q"\n', 'é, "q"\n'),
    "doc": ("JSON", {}, {"a": [1, None, "it's"]}, {"a": [1, None, "it's"]}),
    "seen": ("TIMESTAMPTZ", {}, "2025-01-01T10:00:00+08:00", "2025-01-01T02:00:00Z"),
    "place": ("GEOMETRY", {}, "POINT (1.5 -2)", POINT),
    "floats": ("FLOAT_VECTOR", {"dim": 2}, [0.1, -2.0], [0.1, -2]),
    "bits": ("BINARY_VECTOR", {"dim": 16}, b"\x01\xff", [1, 255]),
    "bytes": ("INT8_VECTOR", {"dim": 2}, [-1, 2], [-1, 2]),
    "halves": ("FLOAT16_VECTOR", {"dim": 2}, np.array([0.5, -3], np.float16), [0.5, -3]),
    "listed": ("FLOAT16_VECTOR", {"dim": 2}, [0.5, -3.0], [0.5, -3]),
    "brains": ("BFLOAT16_VECTOR", {"dim": 2}, np.array([0.5, -3], ml_dtypes.bfloat16), [0.5, -3]),
}
STRINGS = {"element_type": DataType.VARCHAR, "max_capacity": 4, "max_length": 9}
NOT_IN_NUMPY: Fields = {
    "tags": ("ARRAY", STRINGS, ["a", "b,c"], ["a", "b,c"]),
    "sparse": ("SPARSE_FLOAT_VECTOR", {}, {9: 0.5, 2: 1.0}, {"2": 1, "9": 0.5}),
    "paired": ("SPARSE_FLOAT_VECTOR", {}, {"indices": [7], "values": [0.5]}, {"7": 0.5}),
    "no_number": ("INT32", {"nullable": True}, None, None),
    "no_flag": ("BOOL", {"nullable": True}, None, None),
    "no_text": ("VARCHAR", {"max_length": 9, "nullable": True}, None, None),
    "no_doc": ("JSON", {"nullable": True}, None, None),
}


def schema_of(fields: Fields, auto_id: bool = False) -> Any:
    key = FieldSchema("id", DataType.INT64, is_primary=True, auto_id=auto_id)
    others = [
        FieldSchema(name, DataType[kind], **more) for name, (kind, more, *_) in fields.items()
    ]
    return CollectionSchema([key, *others], enable_dynamic_field=True)


def write(schema: Any, form: str, parts: list[list[Row]]) -> Any:
    """Returns the writer, which knows its folder and its files."""
    writer = LocalBulkWriter(schema, str(Path("bulk").resolve()), file_type=BulkFileType[form])
    for part in parts:
        for row in part:
            writer.append_row(row)
        writer.commit()
    assert len(writer.batch_files) == len(parts)
    return writer


@pytest.mark.parametrize("by_file", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_type(form: str, by_file: bool) -> None:
    fields = IN_EVERY_FORM if form == "NUMPY" else IN_EVERY_FORM | NOT_IN_NUMPY
    schema = schema_of(fields)
    written = {name: value for name, (*_, value, _) in fields.items()}
    parts = [[{"id": key, **written, "more": [key]} for key in keys] for keys in [[1, 2], [3]]]
    writer = write(schema, form, parts)
    Path("schema.json").write_text(json.dumps(schema.to_dict()))
    run("create c --schema schema.json")
    files = [file for part in writer.batch_files for file in part]
    run(f"insert c {' '.join(files) if by_file else writer.data_path}")
    expected = {name: value for name, (*_, value) in fields.items()}
    assert rows() == [{"id": key, **expected, "more": [key]} for key in [1, 2, 3]]


@pytest.mark.parametrize("form", FORMS)
def test_generated_keys_and_an_inferred_schema(form: str) -> None:
    schema = schema_of({"x": ("INT64", {}, None, None)}, auto_id=True)
    writer = write(schema, form, [[{"x": 5}, {"x": 6, "y": "z"}]])
    load(str(writer.data_path), "--key id --auto-id --dynamic")
    assert columns() | {"id": None} == {"id": None, "x": [5, 6], "y": [None, "z"]}


def test_the_last_part_wins() -> None:
    parts = [[{"id": 1, "part": part}] for part in range(1, 12)]
    load(str(write(schema_of({}), "JSON", parts).data_path))
    assert rows() == [{"id": 1, "part": 11}]


def test_a_pickle_is_refused() -> None:
    schema = schema_of({"x": ("INT64", {"nullable": True}, None, None)})
    writer = write(schema, "NUMPY", [[{"id": 1, "x": None}]])
    said = refusal(f"create c --like {writer.data_path} --key id")
    assert "x.npy" in said and "Python objects" in said
    load(str(writer.data_path), both="--ignore-column x")
    assert rows() == [{"id": 1}]
