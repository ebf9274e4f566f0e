"""Check that pyarrow finds in each payload the cells that Milvus's format asks for.

The expected cells are encoded here, apart from the crate's codec.
"""

import json
import struct
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from common import Row, ebbstore, insert, require_equal, single

ROWS = 3000
DIMENSION = 16
Draw = Callable[[Random], Any]


@dataclass
class Kind:
    data_type: str
    arrow: Any
    draw: Draw
    cell: Callable[[Any], Any] = lambda value: value
    params: Row = field(default_factory=dict)


def integer(bits: int) -> Draw:
    return lambda random: random.randrange(-(1 << bits - 1), 1 << bits - 1)


def boolean(random: Random) -> bool:
    return random.random() < 0.5


def float32(random: Random) -> float:
    return single(random.gauss(0, 1))


def eighths(random: Random) -> float:
    """A number that the 16-bit floats hold exactly."""
    return random.randrange(-100, 100) / 8


def text(random: Random) -> str:
    return "".join(random.choices('abc "\\é潮🌊', k=random.randrange(12)))


def varint(number: int) -> bytes:
    number %= 1 << 64
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def delimited(number: int, body: bytes) -> bytes:
    return varint(number << 3 | 2) + varint(len(body)) + body


def array(element: str, number: int, draw: Draw, encode: Callable[[Any], bytes]) -> Kind:
    """An array's cell is a ScalarField message, whose field `number` holds the elements."""

    def cell(values: list[Any]) -> bytes:
        parts = [encode(value) for value in values]
        runs = parts if element == "VARCHAR" or not parts else [b"".join(parts)]
        return delimited(number, b"".join(delimited(1, run) for run in runs))

    def values(random: Random) -> list[Any]:
        return [draw(random) for _ in range(random.randrange(5))]

    return Kind("ARRAY", pa.binary(), values, cell, {"element_type": element})


def vector(name: str, draw: Draw, encode: Callable[[Any], bytes], bits: int = 1) -> Kind:
    return Kind(
        name,
        pa.binary(len(encode(0)) * DIMENSION),
        lambda random: [draw(random) for _ in range(DIMENSION)],
        lambda values: b"".join(map(encode, values)),
        {"dim": DIMENSION * bits},
    )


def packed(code: str) -> Callable[[Any], bytes]:
    return lambda value: struct.pack("<" + code, value)


EPOCH = datetime(1970, 1, 1)
MICROSECOND = timedelta(microseconds=1)
KINDS = [
    Kind("BOOL", pa.bool_(), boolean),
    Kind("INT8", pa.int8(), integer(8)),
    Kind("INT16", pa.int16(), integer(16)),
    Kind("INT32", pa.int32(), integer(32)),
    Kind("INT64", pa.int64(), integer(64)),
    Kind("FLOAT", pa.float32(), float32),
    Kind("DOUBLE", pa.float64(), lambda random: random.gauss(0, 1e9)),
    Kind("VARCHAR", pa.string(), text),
    Kind("TEXT", pa.string(), text),
    Kind(
        "JSON",
        pa.binary(),
        lambda random: {"n": [random.randrange(99)]},
        lambda value: json.dumps(value).encode(),
    ),
    Kind(
        "GEOMETRY",
        pa.binary(),
        lambda random: struct.pack("<BIdd", 1, 1, random.random(), random.random()).hex(),
        bytes.fromhex,
    ),
    Kind(
        "TIMESTAMPTZ",
        pa.int64(),
        lambda random: (EPOCH + random.randrange(1 << 51) * MICROSECOND).isoformat() + "Z",
        lambda value: (datetime.fromisoformat(value[:-1]) - EPOCH) // MICROSECOND,
    ),
    array("BOOL", 1, boolean, varint),
    array("INT8", 2, integer(8), varint),
    array("INT16", 2, integer(16), varint),
    array("INT32", 2, integer(32), varint),
    array("INT64", 3, integer(64), varint),
    array("FLOAT", 4, float32, packed("f")),
    array("DOUBLE", 5, Random.random, packed("d")),
    array("VARCHAR", 6, text, str.encode),
    vector("FLOAT_VECTOR", float32, packed("f")),
    vector("FLOAT16_VECTOR", eighths, packed("e")),
    vector("BFLOAT16_VECTOR", eighths, lambda value: packed("f")(value)[2:]),
    vector("INT8_VECTOR", integer(8), packed("b")),
    vector("BINARY_VECTOR", lambda random: random.randrange(256), packed("B"), bits=8),
    Kind(
        "SPARSE_FLOAT_VECTOR",
        pa.binary(),
        lambda random: {i: single(random.random()) for i in random.sample(range(1 << 20), 3)},
        lambda pairs: b"".join(struct.pack("<If", *pair) for pair in sorted(pairs.items())),
    ),
]


def payload(log: Path) -> Any:
    """The Parquet file within a binlog of one event."""
    content = log.read_bytes()
    (descriptor_length,) = struct.unpack_from("<i", content, 13)
    return pq.ParquetFile(pa.BufferReader(content[4 + descriptor_length + 33 :]))


def check(folder: Path, nullable: bool, distinct: int) -> set[str]:
    """Write a column of each kind, with so many distinct values. Return the encodings seen."""
    random = Random(distinct)
    fields: list[Row] = [{"name": "id", "data_type": "INT64", "is_primary_key": True}]
    rows: list[Row] = [{"id": key} for key in range(ROWS)]
    for position, kind in enumerate(KINDS):
        name = f"f{position}"
        fields.append(
            {"name": name, "data_type": kind.data_type, "nullable": nullable} | kind.params
        )
        pool = [kind.draw(random) for _ in range(distinct)]
        for row in rows:
            is_null = nullable and random.random() < 0.3
            row[name] = None if is_null else pool[row["id"] % distinct]
    schema = folder.with_suffix(".json")
    schema.write_text(json.dumps({"fields": fields}))
    ebbstore("create", folder, "--schema", schema)
    insert(folder, rows)
    ebbstore("flush", folder)

    def column(field_id: int) -> Any:
        (log,) = folder.glob(f"insert_log/*/*/*/{field_id}/*")
        file = payload(log)
        encodings.update(file.metadata.row_group(0).column(0).encodings)
        return file.read()

    encodings: set[str] = set()
    require_equal("the keys", column(100)[0].to_pylist(), range(ROWS))
    require_equal("distinct RowIDs", [len(set(column(0)[0].to_pylist()))], [ROWS])
    for position, kind in enumerate(KINDS):
        what = f"{kind.data_type} {kind.params}, nullable {nullable}"
        table = column(101 + position)
        values = [row[f"f{position}"] for row in rows]
        require_equal(
            what, table[0].to_pylist(), [v if v is None else kind.cell(v) for v in values]
        )
        stored = table.schema.field(0)
        expected: tuple[Any, ...] = (kind.arrow, nullable, None)
        if nullable and "dim" in kind.params:
            expected = (pa.binary(), True, {b"dim": str(kind.params["dim"]).encode()})
        require_equal(what, [(stored.type, stored.nullable, stored.metadata or None)], [expected])

    written = column(1)[0][0].as_py()
    ebbstore("delete", folder, "--filter", "id < 100")
    ebbstore("flush", folder)
    (log,) = folder.glob("delta_log/*/*/*/*")
    deletes = [(row["pk"], row["ts"] > written) for row in payload(log).read().to_pylist()]
    require_equal("the deletes", deletes, [(key, True) for key in range(100)])
    return encodings


def main() -> None:
    encodings: set[str] = set()
    with tempfile.TemporaryDirectory() as scratch:
        for nullable in (False, True):
            for distinct in (5, ROWS):
                encodings |= check(Path(scratch, f"{nullable}-{distinct}"), nullable, distinct)
    print(f"{len(KINDS)} types, nullable and not, in {', '.join(sorted(encodings))}")


if __name__ == "__main__":
    main()
