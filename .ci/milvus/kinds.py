"""Values of every type, and the cells that Milvus's format asks for.

The cells are encoded here, apart from the crate's codec.
"""

import json
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path
from random import Random
from typing import Any

import pyarrow as pa

from common import Row, delimited, ebbstore, insert, single, varint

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


def ascending() -> Draw:
    steps = count(0, 1000)
    return lambda random: next(steps) + random.randrange(1000)


def boolean(random: Random) -> bool:
    return random.random() < 0.5


def float32(random: Random) -> float:
    return single(random.gauss(0, 1))


def eighths(random: Random) -> float:
    """A number that the 16-bit floats hold exactly."""
    return random.randrange(-100, 100) / 8


def text(random: Random) -> str:
    return "".join(random.choices('abc "\\é潮🌊', k=random.randrange(12)))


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


def times(micros: Draw) -> Kind:
    epoch, microsecond = datetime(1970, 1, 1), timedelta(microseconds=1)
    return Kind(
        "TIMESTAMPTZ",
        pa.int64(),
        lambda random: (epoch + micros(random) * microsecond).isoformat() + "Z",
        lambda value: (datetime.fromisoformat(value[:-1]) - epoch) // microsecond,
    )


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
    times(lambda random: random.randrange(1 << 51)),
    # Integers that lie close together, as the times of a TTL field do, invite another encoding.
    Kind("INT32", pa.int32(), ascending()),
    Kind("INT64", pa.int64(), ascending()),
    times(ascending()),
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


def fill(folder: Path, nullable: bool, distinct: int) -> list[Row]:
    """Make a collection with a column of each kind, of so many distinct values. Return its rows."""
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
    return rows
