"""Rows on their way in. The engine reads paths, Arrow streams and JSON; the rest becomes JSON."""

import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from ._frames import from_pandas, from_polars
from ._records import Types, is_record, to_json_pieces
from ._values import is_many


def to_source(data: Any, key: str, types: Types) -> Any:
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if (pandas and isinstance(data, pandas.Series)) or (polars and isinstance(data, polars.Series)):
        raise TypeError("expected a frame, not a series; use `to_frame()`, or a dict for one row")
    if pandas and isinstance(data, pandas.DataFrame):
        data = from_pandas(data)
    elif polars and isinstance(data, polars.DataFrame | polars.LazyFrame):
        data = from_polars(data.lazy().collect())
    if hasattr(data, "__arrow_c_stream__"):
        return data
    if isinstance(data, Mapping) and is_many(data.get(key)):
        data = _rows_of(data)
    elif isinstance(data, str | os.PathLike) or is_record(data):
        data = [data]
    if isinstance(data, list | tuple) and data:
        if all(isinstance(path, str | os.PathLike) for path in data):
            return [os.path.expanduser(path) for path in data]
    elif not isinstance(data, Iterable) or isinstance(data, bytes):
        raise TypeError(f"expected a data frame, dicts or paths, not {type(data).__name__}")
    return to_json_pieces(data, types)


def _rows_of(columns: Mapping[str, Any]) -> Iterable[dict[str, Any]]:
    if not all(map(is_many, columns.values())):
        raise TypeError("a dict with a list of keys must have a list for each other field too")
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
