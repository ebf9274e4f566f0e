"""The result of a read."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from . import _native
from ._times import from_micros

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

_ROWS_SHOWN = 10
_ROWS_CONVERTED_AT_ONCE = 4096


@dataclass(frozen=True)
class Page:
    """Which of a query's rows to read. Nothing has been read yet."""

    query: _native.Query
    in_key_order: bool
    offset: int
    limit: int | None

    def first(self, most: int | None = None) -> _native.Query:
        limits = [limit for limit in (self.limit, most) if limit is not None]
        return self.query.paged(self.in_key_order, self.offset, min(limits, default=None))


class Rows:
    """The rows of a query or a search.

    A query's rows are streamed when they are used, and are the same each time. Iterating gives
    dicts. Any library that takes Arrow's PyCapsule interface takes this object as it is:
    `polars.DataFrame(rows)`, `pyarrow.table(rows)`, `duckdb.sql("from rows")`.

    In tables and frames, JSON is text, and the members of a dynamic field are in `$meta`.
    """

    def __init__(self, rows: Page | _native.Batches) -> None:
        self._rows = rows
        # This also reports a wrong query where it is written, rather than where it is first read.
        self._columns = (rows.query.empty() if isinstance(rows, Page) else rows).names()

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._columns)

    def to_list(self) -> list[dict[str, Any]]:
        """A dict for each row. Times are in UTC, JSON is parsed, and vectors are lists."""
        return to_dicts(self._collect())

    def to_arrow(self) -> pyarrow.Table:
        """A table, which borrows the mapped files where it can. Bfloat16 comes as its bits."""
        import pyarrow

        return pyarrow.table(self._collect())

    def to_pandas(self) -> pandas.DataFrame:
        """A pandas frame. This is quicker if pyarrow is installed."""
        import pandas

        if find_spec("pyarrow") is None:
            rows = self.to_list()
            return pandas.DataFrame(rows, columns=None if rows else self.columns)
        import pyarrow

        # Pandas would make floats of integers with NULLs among them, and round the large ones.
        table = pyarrow.table(self._collect().widened())
        frame = table.to_pandas(maps_as_pydicts="strict")
        for name, column in zip(table.column_names, table.columns, strict=True):
            if column.null_count and pyarrow.types.is_signed_integer(column.type):
                exact = pandas.api.types.pandas_dtype(f"Int{column.type.bit_width}")
                frame[name] = exact.__from_arrow__(column)
        return frame

    def to_polars(self) -> polars.DataFrame:
        """A Polars frame."""
        import polars

        return polars.DataFrame(self._collect().widened())

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        rows = self._rows
        return rows.first().stream() if isinstance(rows, Page) else rows.__arrow_c_stream__()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        rows = self._rows
        for batch in iter(rows.first().scan().next, None) if isinstance(rows, Page) else [rows]:
            for offset in range(0, batch.count(), _ROWS_CONVERTED_AT_ONCE):
                yield from to_dicts(batch.slice(offset, _ROWS_CONVERTED_AT_ONCE))

    def __len__(self) -> int:
        return (self._rows.first() if isinstance(self._rows, Page) else self._rows).count()

    def __bool__(self) -> bool:
        return self._head(1).count() > 0

    def __repr__(self) -> str:
        head = self._head(_ROWS_SHOWN + 1)
        if head.count() == 0:
            return f"no rows of {', '.join(self._columns)}"
        more = "... and more rows" if head.count() > _ROWS_SHOWN else ""
        return (head.slice(0, _ROWS_SHOWN).table() + more).rstrip()

    def _collect(self) -> _native.Batches:
        return self._rows.first().collect() if isinstance(self._rows, Page) else self._rows

    def _head(self, most: int) -> _native.Batches:
        rows = self._rows
        return rows.first(most).collect() if isinstance(rows, Page) else rows.slice(0, most)


def to_dicts(batches: _native.Batches) -> list[dict[str, Any]]:
    names, columns, dynamic = [], [], None
    for name, need, values in batches.columns():
        if need is not None:
            parse: Any = from_micros if need == "time" else json.loads
            values = [None if value is None else parse(value) for value in values]
        if need == "members":
            dynamic = values
        else:
            names.append(name)
            columns.append(values)
    rows = [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]
    if dynamic is None:
        return rows
    rows = rows or [{}] * len(dynamic)
    # A declared field wins over a member of the same name.
    return [row | (members or {}) | row for row, members in zip(rows, dynamic, strict=True)]
