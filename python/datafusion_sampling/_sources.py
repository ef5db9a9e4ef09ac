"""Whatever holds rows, as a table of the engine. No other library is imported to tell which."""

import os
import sys
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from . import _native, _pandas
from ._arguments import refusal
from ._errors import SamplingError, warn
from ._result import Result

SOURCES = "a path, a list of paths, a data frame, or an object with __arrow_c_stream__"

# By the identity of their objects, which need not be hashable.
_histories: dict[int, _native.History] = {}


def _is(source: object, module: str, *names: str) -> bool:
    return any(isinstance(source, getattr(sys.modules.get(module), name, ())) for name in names)


def _history_of(source: object) -> _native.History:
    if id(source) not in _histories:
        try:
            weakref.finalize(source, _histories.pop, id(source), None)
        except TypeError:
            return _native.History()
    return _histories.setdefault(id(source), _native.History())


def paths_in(source: object) -> list[str] | None:
    listed: Any = source if isinstance(source, list | tuple) else [source]
    if all(isinstance(path, str | bytes | os.PathLike) for path in listed):
        return [os.path.expanduser(os.fsdecode(path)) for path in listed]
    return None


def _from_polars(frame: Any) -> Any:
    polars = sys.modules["polars"]
    for name, dtype in frame.schema.items():
        if dtype in (polars.Object, polars.Int128):
            raise SamplingError(f"the column {name!r} is {dtype}, which is no Arrow type. Cast it")
    # Polars exports the type Null with a buffer too many, which only pyarrow forgives.
    if not any("Null" in str(dtype) for dtype in frame.dtypes):
        return frame
    try:
        return _pandas.pyarrow().table(frame)
    except ImportError:
        return frame.cast({polars.Null: polars.Boolean})


def in_memory(source: Any) -> Any:
    """Something with `__arrow_c_stream__` that holds the source's rows, or else None."""
    if _pandas.is_frame(source):
        return _pandas.as_table(source)
    if _is(source, "polars", "DataFrame"):
        return _from_polars(source)
    is_held = _is(source, "pyarrow", "Table", "RecordBatch") or isinstance(source, Result)
    return source if is_held else None


def lazy(source: Any) -> tuple[object, Callable[[], Iterable[object]]] | None:
    """Something with the source's columns and no rows, and a way to run the source."""
    if _is(source, "polars", "LazyFrame"):
        nothing = sys.modules["polars"].DataFrame(schema=source.collect_schema())
        run = getattr(source, "collect_batches", lambda: [source.collect()])
        return _from_polars(nothing), lambda: map(_from_polars, run())
    if _is(source, "duckdb", "DuckDBPyRelation") or _is(source, "datafusion", "DataFrame"):
        return source.limit(0), lambda: [source]
    if _is(source, "pyarrow.dataset", "Dataset"):
        return source.schema.empty_table(), lambda: [source.scanner().to_reader()]
    if _is(source, "pyarrow.dataset", "Scanner"):
        return source.projected_schema.empty_table(), lambda: [source.to_reader()]
    return None


def table_of(engine: _native.Engine, source: Any) -> _native.Table:
    if (paths := paths_in(source)) is not None:
        return engine.table_of(paths, warn)
    if (frame := in_memory(source)) is not None:
        return _native.Table.of_frame(frame)
    if (query := lazy(source)) is not None:
        return _native.Table.of_stream(*query, None)
    if hasattr(source, "__arrow_c_stream__"):
        return _native.Table.of_stream(source, lambda: [source], _history_of(source))
    raise refusal("the source", source, SOURCES)
