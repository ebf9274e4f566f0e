"""Small arguments, in the plain forms that the native half takes."""

import os
import sys
from array import array
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any
from uuid import UUID

from ._errors import InvalidInputError
from ._times import to_micros

StrPath = str | os.PathLike[str]
Key = int | str | UUID
Names = str | Iterable[str]
Params = Mapping[str, Any]

Scalar = bool | int | float | str | tuple[int]
FilterText = tuple[str, dict[str, Scalar], dict[str, list[Scalar]]]
KeyList = list[int] | list[str]
Place = tuple[str, dict[str, str]]
Vector = bytes | list[tuple[int, float]]


def to_plain(value: Any) -> Any:
    """A value or column of NumPy, pandas, Polars or pyarrow, in Python's own types."""
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, numpy.datetime64 | numpy.timedelta64):
        # In nanoseconds it would come out as a bare number.
        return value.astype(f"{value.dtype.kind}8[us]").item()
    for method in ("tolist", "to_list", "to_pylist", "as_py"):
        if hasattr(value, method):
            return getattr(value, method)()
    return value


def to_scalar(value: Any) -> Scalar:
    value = to_plain(value)
    if isinstance(value, bool | str | float):
        return value
    if isinstance(value, Integral):
        if not -(2**63) <= int(value) < 2**63:
            raise InvalidInputError(f"{value} is outside the range of INT64")
        return int(value)
    if isinstance(value, Real | Decimal):
        return float(value)
    if isinstance(value, date | timedelta):
        return (to_micros(value),)
    if isinstance(value, UUID):
        return str(value)
    if value is None:
        raise InvalidInputError("None equals nothing; in a filter, write `field is null`")
    raise TypeError(f"expected a number, text or time, not {type(value).__name__}")


def is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def to_keys(keys: Key | Iterable[Key]) -> KeyList:
    if hasattr(keys, "columns"):
        raise TypeError("keys are one column, such as frame['id'], not a table")
    plain = to_plain(keys)
    listed: list[Any] = list(plain) if is_many(plain) else [plain]
    if not set(map(type, listed)) <= {int} or max(map(abs, listed), default=0) >= 2**63:
        listed = list(map(to_scalar, listed))
        kinds = {str if isinstance(key, str) else type(key) for key in listed}
        if kinds not in ({int}, {str}):
            raise InvalidInputError("keys must be all integers or all text")
    return listed


def to_filter(text: str | None, params: Params | None) -> FilterText | None:
    if text is None:
        if params:
            raise InvalidInputError("there are `params`, but no filter")
        return None
    if not isinstance(text, str):
        raise TypeError(f"a filter is text, not {type(text).__name__}")
    given = {name: to_plain(value) for name, value in (params or {}).items()}
    lists = {name: list(map(to_scalar, value)) for name, value in given.items() if is_many(value)}
    return text, {name: to_scalar(given[name]) for name in given.keys() - lists.keys()}, lists


def to_target(
    keys: Key | Iterable[Key] | None, filter: str | None, params: Params | None
) -> FilterText | KeyList:
    matching = to_filter(filter, params)
    if keys is not None and matching is None:
        return to_keys(keys)
    if keys is not None or matching is None:
        raise TypeError("give either `keys` or `filter`")
    if not matching[0].strip():
        raise InvalidInputError("the filter is empty; to mean every row, write `true`")
    return matching


def to_names(names: Names | None) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else list(names)


def to_fields(fields: Names | None) -> list[str] | None:
    names = to_names(fields)
    if names == []:
        raise InvalidInputError("`fields` is empty; name at least one, or use `count`")
    return names


def check_durations(**durations: object) -> None:
    for name, duration in durations.items():
        if not isinstance(duration, timedelta | None):
            raise TypeError(f"`{name}` is a timedelta, not {type(duration).__name__}")
        if duration is not None and duration < timedelta(0):
            raise InvalidInputError(f"`{name}` cannot be negative")


def to_place(path: StrPath, storage_options: Mapping[str, str] | None = None) -> Place:
    """A folder's path is made absolute, so that the handle survives a change of directory."""
    name = os.fsdecode(path)
    if not name:
        raise InvalidInputError("the path is empty")
    if "://" not in name:
        name = os.path.join(os.getcwd(), os.path.expanduser(name))
    return name, dict(storage_options or {})


def to_vectors(query: Any, is_binary: bool) -> tuple[list[Vector], bool]:
    """Also tells whether `query` is a list of vectors, rather than one."""
    if hasattr(query, "ndim") and hasattr(query, "astype") and not is_binary:
        matrix = getattr(query, "values", query)  # of a pandas series
        if matrix.dtype.kind in "fiu" and matrix.ndim in (1, 2):
            rows = matrix if matrix.ndim == 2 else [matrix]
            return [row.astype("=f4").tobytes() for row in rows], matrix.ndim == 2
    query = to_plain(query)
    if not isinstance(query, Iterable) or isinstance(query, str):
        raise TypeError(f"expected a vector, not {type(query).__name__}")
    if is_many(query):
        query = list(map(to_plain, query))
    is_list = is_many(query) and any(isinstance(first, Iterable) for first in query[:1])
    return [_to_vector(vector, is_binary) for vector in (query if is_list else [query])], is_list


def _to_vector(vector: Any, is_binary: bool) -> Vector:
    if isinstance(vector, Mapping):
        return [(int(index), float(value)) for index, value in vector.items()]
    if is_binary:
        return bytes(vector)
    if isinstance(vector, bytes):
        raise InvalidInputError("bytes are for a BINARY_VECTOR field; give a list of numbers")
    return array("f", vector).tobytes()
