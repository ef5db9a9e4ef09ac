"""Whatever holds rows, as a table of the engine. No other library is imported to tell which."""

import itertools
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from . import _iceberg, _native, _order, _pandas
from ._arguments import is_instance, paths_in, refusal
from ._csv import CsvSource, options_in_sql
from ._errors import SamplingError, warn
from ._result import Result
from ._stores import as_texts

SOURCES = "a path, a list of paths, a data frame, a table, or an object with __arrow_c_stream__"

# By the identity of their objects, which need not be hashable.
_histories: dict[int, _native.History] = {}


def _history_of(source: object) -> _native.History:
    if id(source) not in _histories:
        try:
            weakref.finalize(source, _histories.pop, id(source), None)
        except TypeError:
            return _native.History()
    return _histories.setdefault(id(source), _native.History())


def _from_polars(frame: Any) -> Any:
    polars = sys.modules["polars"]
    for name, dtype in frame.schema.items():
        # By name, since older versions lack some of them.
        if str(dtype) in ("Object", "Int128", "UInt128"):
            raise SamplingError(f"the column {name!r} is {dtype}, which is no Arrow type. Cast it")
    # Polars exports the type Null with a buffer too many, which only pyarrow forgives.
    if not any("Null" in str(dtype) for dtype in frame.dtypes):
        return frame
    try:
        return _pandas.pyarrow().table(frame)
    except ImportError:
        return frame.cast({polars.Null: polars.Boolean})


def _run_polars(query: Any) -> Iterator[Any]:
    batches = query.collect_batches() if hasattr(query, "collect_batches") else [query.collect()]
    yield from map(_from_polars, batches)
    # Polars 1.35 and 1.36 just stop at a failure, and leave its error in this future.
    if (future := getattr(batches, "_fut", None)) is not None:
        vars(batches)["_fut"] = None
        future.result()


def _run_duckdb(relation: Any) -> list[Any]:
    # In DuckDB 1 a relation gives its stream only once, so each run gets a relation of its own.
    is_early = sys.modules["duckdb"].__version__.startswith("1.")
    return [relation.project("*") if is_early else relation]


def pieces_of(stream: Any) -> Iterable[object]:
    """A stream as objects with `__arrow_c_stream__`, of which the first has its columns.

    pyarrow lets a reader's batches differ from its schema, and only a batch by itself says so.
    """
    if is_instance(stream, "pyarrow", "RecordBatchReader"):
        return itertools.chain([_without_rows(stream.schema)], stream)
    return [stream]


def _without_rows(schema: Any) -> Any:
    return _pandas.pyarrow().Table.from_batches([], schema)


def stored_rows(dataset: Any) -> tuple[_native.Rows, _native.Rows | None]:
    """A Hugging Face dataset's rows as they are stored, and the numbers of those that it shows."""
    rows, numbers = _native.Rows.of([dataset.data.table]), dataset._indices
    return rows, None if numbers is None else _native.Rows.of([numbers.table])


def in_memory(source: Any) -> _native.Rows | None:
    """The rows of a source that holds them already, or else None."""
    if isinstance(source, Result):
        return source._rows
    if _pandas.is_frame(source):
        return _pandas.rows_of(_pandas.as_table(source))
    if is_instance(source, "polars", "DataFrame"):
        return _native.Rows.of([_from_polars(source)])
    if is_instance(source, "pyarrow", "Table"):
        return _pandas.rows_of(source)
    if is_instance(source, "pyarrow", "RecordBatch"):
        return _pandas.rows_of(_pandas.pyarrow().Table.from_batches([source]))
    if is_instance(source, "datasets", "Dataset"):
        rows, numbers = stored_rows(source)
        return rows if numbers is None else rows.take(numbers)
    return None


def _query(
    source: Any, like: object, run: Callable[[], Iterable[object]], is_fixed: Callable[[Any], bool]
) -> _native.Table:
    return _native.Table.of_stream(like, run, check_order=partial(_order.check, source, is_fixed))


def _stream(source: Any) -> _native.Table | None:
    of_stream = _native.Table.of_stream
    if is_instance(source, "polars", "LazyFrame"):
        nothing = _from_polars(sys.modules["polars"].DataFrame(schema=source.collect_schema()))
        return _query(source, nothing, partial(_run_polars, source), _order.of_polars)
    if is_instance(source, "duckdb", "DuckDBPyRelation"):
        return _query(source, source.limit(0), partial(_run_duckdb, source), _order.of_duckdb)
    if is_instance(source, "datafusion", "DataFrame"):
        return _query(source, source.limit(0), lambda: [source], _order.of_datafusion)
    if is_instance(source, "pyarrow.dataset", "Dataset"):
        return of_stream(_without_rows(source.schema), lambda: [source.scanner().to_reader()])
    if is_instance(source, "pyarrow.dataset", "Scanner"):
        nothing = _without_rows(source.projected_schema)
        return of_stream(nothing, lambda: pieces_of(source.to_reader()))
    if is_instance(source, "pyarrow", "RecordBatchReader"):
        return of_stream(_without_rows(source.schema), lambda: source, history=_history_of(source))
    if hasattr(source, "__arrow_c_stream__"):
        return of_stream(source, lambda: [source], is_first_read=True, history=_history_of(source))
    return None


def table_of(
    engine: _native.Engine, source: Any, warn: Callable[[str], None] = warn
) -> _native.Table:
    if isinstance(source, CsvSource):
        return engine.table_of(list(source._paths), options_in_sql(source), warn)
    if (paths := paths_in(source)) is not None:
        return engine.table_of(paths, None, warn)
    if is_instance(source, "deltalake", "DeltaTable"):
        options = as_texts(getattr(source, "_storage_options", None))
        table = engine.table_of_delta(source.table_uri, source.version(), options, warn)
        return table or table_of(engine, source.to_pyarrow_dataset(), warn)
    if (scan := _iceberg.scan_of(source)) is not None:
        return _iceberg.table_of(engine, scan) or _native.Table.of_stream(
            _iceberg.without_rows(scan), lambda: pieces_of(scan.to_arrow_batch_reader())
        )
    if (rows := in_memory(source)) is not None:
        return _native.Table.of_rows(rows)
    if (stream := _stream(source)) is not None:
        return stream
    if is_instance(source, "datasets", "DatasetDict"):
        splits = ", ".join(map(repr, source))
        raise SamplingError(f"the source is a DatasetDict, but must be one of its splits: {splits}")
    raise refusal("the source", source, SOURCES)
