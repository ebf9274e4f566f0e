"""Dicts, data classes and named tuples as JSON, a row to a line."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, is_dataclass
from datetime import date, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from ._times import to_aware
from ._values import to_plain

_PIECE_BYTES = 1 << 20

Types = Mapping[str, str]
"""The type of each field, as far as it is known."""


def is_record(value: Any) -> bool:
    return isinstance(value, Mapping) or is_dataclass(value) or hasattr(value, "_asdict")


def to_json_pieces(rows: Iterable[Any], types: Types) -> Iterator[bytes]:
    lines, size = [], 0
    for row in rows:
        lines.append(row_to_json(row, types) + "\n")
        size += len(lines[-1])
        if size >= _PIECE_BYTES:
            yield "".join(lines).encode()
            lines, size = [], 0
    yield "".join(lines).encode()


def row_to_json(row: Any, types: Types) -> str:
    if not is_record(row):
        raise TypeError(f"a row is a dict, not {type(row).__name__}")
    if not isinstance(row, Mapping):
        row = row._asdict() if hasattr(row, "_asdict") else asdict(row)
    return to_json({name: _for_type(value, types.get(name)) for name, value in row.items()})


def _for_type(value: Any, kind: str | None) -> Any:
    if isinstance(value, float):
        # Pandas marks a missing value of any type with NaN.
        return None if value != value and kind not in (None, "FLOAT", "DOUBLE") else value
    if isinstance(value, bytes) and kind in ("GEOMETRY", "VARCHAR", "TEXT"):
        return value.hex() if kind == "GEOMETRY" else value.decode()
    if kind == "SPARSE_FLOAT_VECTOR" and isinstance(value, Mapping):
        return {to_plain(index): weight for index, weight in value.items()}
    return value


def _jsonable(value: Any) -> Any:
    pandas = sys.modules.get("pandas")
    if pandas and (value is pandas.NA or value is pandas.NaT):
        return None
    if isinstance(value, date | timedelta):
        return to_aware(value).isoformat()
    if isinstance(value, UUID | Decimal):
        return str(value)
    if isinstance(value, bytes | bytearray):
        return list(value)
    if isinstance(value, Mapping):
        return dict(value)
    plain = to_plain(value)
    if plain is value:
        raise TypeError(f"a value of type {type(value).__name__} cannot be stored")
    return plain


to_json = json.JSONEncoder(default=_jsonable, ensure_ascii=False, separators=(",", ":")).encode
