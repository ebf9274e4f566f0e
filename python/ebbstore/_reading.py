"""The reads that a collection and a snapshot have in common."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

from . import _native
from ._errors import InvalidInputError
from ._progress import bar
from ._reports import Exported
from ._rows import Page, Rows, to_dicts
from ._schema import Schema, parse_schema
from ._times import Time, Timestamp, last_timestamp_at
from ._values import (
    Key,
    Names,
    Params,
    StrPath,
    to_fields,
    to_filter,
    to_keys,
    to_names,
    to_place,
    to_scalar,
    to_vectors,
)

AsOf = Timestamp | Time | None


class Reader(ABC):
    """Every read takes `as_of`: a `datetime`, a `timedelta` from now, or a write's `Timestamp`."""

    _progress: bool | None

    @abstractmethod
    def _view(self, as_of: AsOf) -> _native.Snapshot: ...

    def get(
        self, key: Key, *, fields: Names | None = None, as_of: AsOf = None
    ) -> dict[str, Any] | None:
        """The row with a key, or None if it is absent, deleted or expired."""
        row = self._view(as_of).query(None, to_fields(fields), None).get(to_scalar(key))
        return None if row is None else to_dicts(row)[0]

    def get_many(
        self, keys: Iterable[Key], *, fields: Names | None = None, as_of: AsOf = None
    ) -> Rows:
        """The rows with these keys, in their order. Keys without a row are skipped."""
        return Rows(self._view(as_of).query(None, to_fields(fields), None).get_many(to_keys(keys)))

    def count(
        self,
        filter: str | None = None,
        *,
        params: Params | None = None,
        partitions: Names | None = None,
        as_of: AsOf = None,
    ) -> int:
        """How many live rows match the filter."""
        view = self._view(as_of)
        return view.query(to_filter(filter, params), None, to_names(partitions)).count()

    def query(
        self,
        filter: str | None = None,
        *,
        params: Params | None = None,
        fields: Names | None = None,
        partitions: Names | None = None,
        in_key_order: bool = False,
        offset: int = 0,
        limit: int | None = None,
        as_of: AsOf = None,
    ) -> Rows:
        """The live rows that match a filter, such as `user == {u} and score > 0.5`.

        `params` gives the values of the placeholders in braces. Rows come in the order in which
        they are stored, unless `in_key_order` is set.
        """
        _check_counts(offset=offset, limit=limit or 0)
        view = self._view(as_of)
        query = view.query(to_filter(filter, params), to_fields(fields), to_names(partitions))
        return Rows(Page(query, in_key_order, offset, limit))

    def search(
        self,
        vector: Any,
        *,
        top: int = 10,
        field: str | None = None,
        metric: str | None = None,
        filter: str | None = None,
        params: Params | None = None,
        fields: Names | None = None,
        partitions: Names | None = None,
        as_of: AsOf = None,
    ) -> Rows:
        """The `top` rows nearest to a vector, exactly: best first, with a column `distance`.

        `vector` is a list or an array, bytes for a binary field, or a dict for a sparse one. With
        a matrix or a list of vectors, the first column, `query`, numbers them. `field` is needed
        if there are several vector fields. If a field is itself called `distance` or `query`, the
        added column's name starts with an underscore.

        `metric` is `l2` (the default, squared), `ip`, `cosine` or `hamming`. As in Milvus,
        `distance` is a similarity for `ip` and `cosine`: the greater, the nearer.
        """
        _check_counts(top=top)
        view = self._view(as_of)
        is_binary = any(
            column.type.startswith("BINARY_VECTOR")
            for column in parse_schema(view.schema()).fields
            if field in (None, column.name)
        )
        vectors, is_many = to_vectors(vector, is_binary)
        search = SimpleNamespace(
            vectors=vectors,
            is_binary=is_binary,
            is_many=is_many,
            field=field,
            metric=metric,
            top=top,
        )
        query = view.query(to_filter(filter, params), to_fields(fields), to_names(partitions))
        return Rows(query.search(search))

    def export_milvus(
        self,
        to: StrPath,
        *,
        storage_options: Mapping[str, str] | None = None,
        as_of: AsOf = None,
    ) -> Exported:
        """Writes the live rows as binlogs that Milvus can import."""
        with bar(self._progress, "Exporting") as draw:
            report = self._view(as_of).export_milvus(to_place(to, storage_options), draw)
        return Exported(**json.loads(report))


class Snapshot(Reader):
    """A collection as it was at one moment. Its files stay on disk until it is closed."""

    def __init__(self, native: _native.Snapshot, progress: bool | None) -> None:
        self._native, self._progress = native, progress

    @property
    def schema(self) -> Schema:
        """The fields and settings."""
        return parse_schema(self._native.schema())

    @property
    def last_write(self) -> Timestamp:
        """The timestamp of the last write that it has."""
        return Timestamp(self._native.last_write())

    def close(self) -> None:
        """Lets go of its files. `Rows` that it gave hold them by themselves."""
        self._native.close()

    def __enter__(self) -> Snapshot:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _view(self, as_of: AsOf) -> _native.Snapshot:
        if as_of is None:
            return self._native
        as_of = checked_as_of(as_of)
        return self._native.as_of(as_of if isinstance(as_of, int) else last_timestamp_at(as_of))


def checked_as_of(as_of: Timestamp | Time) -> Timestamp | Time:
    # A bare number might be Unix time, and would then read an empty past.
    if not isinstance(as_of, Timestamp | Time):
        kind = type(as_of).__name__
        raise TypeError(f"`as_of` is a datetime, a timedelta or an ebbstore.Timestamp, not {kind}")
    return as_of


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if count < 0:
            raise InvalidInputError(f"`{name}` is {count}, and cannot be negative")
