"""Rows on their way in. The engine reads paths, Arrow streams and JSON; the rest becomes JSON."""

import json
import os
import sys
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import asdict, is_dataclass
from datetime import date, timedelta
from decimal import Decimal
from itertools import chain
from typing import Any
from uuid import UUID

from ._errors import warn
from ._times import to_aware
from ._values import to_plain

_PIECE_BYTES = 1 << 20


def to_source(data: Any, geometries: Collection[str] = ()) -> Any:
    """`geometries` are the fields whose bytes are WKB."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(data, pandas.DataFrame):
        data = _from_pandas(data)
    elif polars and isinstance(data, polars.LazyFrame):
        data = data.collect()
    if hasattr(data, "__arrow_c_stream__"):
        _warn_of_naive_times(data)
        return data
    if isinstance(data, str | os.PathLike | Mapping) or is_dataclass(data):
        data = [data]
    if isinstance(data, list | tuple) and data:
        if all(isinstance(path, str | os.PathLike) for path in data):
            return [os.path.expanduser(path) for path in data]
    elif not isinstance(data, Iterable) or isinstance(data, bytes):
        raise TypeError(f"expected a data frame, dicts or paths, not {type(data).__name__}")
    return _pieces(data, geometries)


def to_json(row: Any, geometries: Collection[str] = ()) -> str:
    if is_dataclass(row) and not isinstance(row, type):
        row = asdict(row)
    if not isinstance(row, Mapping):
        raise TypeError(f"a row is a dict, not {type(row).__name__}")
    if geometries:
        wkb = {name: row[name].hex() for name in geometries if isinstance(row.get(name), bytes)}
        row = {**row, **wkb}
    return _encode(row)


def _pieces(rows: Iterable[Any], geometries: Collection[str]) -> Iterator[bytes]:
    lines, size = [], 0
    for row in rows:
        lines.append(to_json(row, geometries))
        size += len(lines[-1])
        if size >= _PIECE_BYTES:
            yield "\n".join(chain(lines, [""])).encode()
            lines, size = [], 0
    yield "\n".join(chain(lines, [""])).encode()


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


_encode = json.JSONEncoder(default=_jsonable, ensure_ascii=False, separators=(",", ":")).encode


def _from_pandas(frame: Any) -> Any:
    # An index without a name only numbers the rows.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    try:
        import pyarrow
    except ImportError:
        return frame.astype(object).where(frame.notna(), None).to_dict("records")

    def convert(name: object, column: Any) -> tuple[Any, Any]:
        # As Arrow's structs, dicts would gain each other's keys.
        if column.dtype != object or not any(isinstance(value, Mapping) for value in column):
            try:
                array = pyarrow.array(column, from_pandas=True)
                return pyarrow.field(str(name), array.type), array
            except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError):
                pass
        texts = [
            None if gone else _encode(v) for v, gone in zip(column, column.isna(), strict=True)
        ]
        field = pyarrow.field(str(name), "string", metadata={"ARROW:extension:name": "arrow.json"})
        return field, pyarrow.array(texts, "string")

    columns = [convert(name, column) for name, column in frame.items()]
    schema = pyarrow.schema(field for field, _ in columns)
    return pyarrow.table([array for _, array in columns], schema=schema)


def _warn_of_naive_times(table: Any) -> None:
    """Such a column is often made from `datetime.now()`, and rows would expire at another hour."""
    if time.localtime().tm_gmtoff == 0:
        return
    library = type(table).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(table, "schema"):
        naive = [field.name for field in table.schema if getattr(field.type, "tz", "") is None]
    elif library == "polars" and hasattr(table, "schema"):
        naive = [n for n, kind in table.schema.items() if getattr(kind, "time_zone", "") is None]
    else:
        return
    warn(
        f"the times in {name!r} have no zone, and are read in the collection's (by default UTC), "
        "not in this machine's; give the column a zone"
        for name in naive
    )
