"""SQL, with `TABLESAMPLE` and the sampling functions."""

from collections.abc import Callable
from typing import Any

from . import _metadata, _native, _pandas
from ._arguments import integer, text
from ._errors import warn
from ._result import Result
from ._sources import table_of
from ._stores import StorageOptions, storage_of


def _register(engine: _native.Engine, name: str, table: _native.Table) -> None:
    # SQL reads an unquoted name in lower case.
    for spelling in {text("name", name), name.lower()}:
        engine.register(spelling, table)


def _run(engine: _native.Engine, query: str, warn: Callable[[str], None]) -> Result:
    rows, origins = engine.sql(text("query", query), warn)
    # A query over an Arrow table keeps its index with any of its columns, as pyarrow's `select` does.
    keeps_index = rows.pandas_metadata() is not None
    return Result(
        rows.with_pandas_metadata(_metadata.of_result(rows.names(), origins, keeps_index))
    )


class Session:
    """Tables and settings that last from one query to the next. Threads can share it.

    `memory_limit` is bytes, or a size such as "512m" or "4g". Work that needs more spills to
    temporary files, or fails. It does not cover the sources and results that Python holds.

    `storage_options` and `filesystem` are as for `sample`, and serve every path that is read.
    """

    def __init__(
        self,
        memory_limit: int | str | None = None,
        *,
        storage_options: StorageOptions = None,
        filesystem: Any = None,
    ) -> None:
        if memory_limit is not None and not isinstance(memory_limit, str):
            memory_limit = str(integer("memory_limit", memory_limit, least=0))
        self._engine = _native.Engine(memory_limit, True, storage_of(storage_options, filesystem))
        # pandas leaves a snapshot's memory alone only while the snapshot is alive.
        self._snapshots: dict[str, Any] = {}
        # Registered paths are read again for each query, but need not warn again.
        self._warnings_of_sources: set[str] = set()

    def register(self, name: str, source: Any) -> None:
        """Makes `source` the table `name`, in place of any other of that name.

        A source is whatever `sample` takes. A lazy one runs again for each query, a path is read as
        it is then, and a pandas frame or a table of deltalake or pyiceberg stays as it is now.
        """

        def warn_first(message: str) -> None:
            self._warnings_of_sources.add(message)
            warn(message)

        snapshot = _pandas.snapshot(source) if _pandas.is_frame(source) else None
        table = table_of(self._engine, source if snapshot is None else snapshot, warn_first)
        _register(self._engine, name, table)
        self._snapshots[name] = snapshot

    def _warn_if_new(self, message: str) -> None:
        if message not in self._warnings_of_sources:
            warn(message)

    def sql(self, query: str) -> Result:
        """Runs one or more statements, and gives the last one's rows. A quoted path is a table."""
        return _run(self._engine, query, self._warn_if_new)


def sql(query: str, /, **tables: Any) -> Result:
    """Runs SQL in a session of its own, where each keyword names a source.

    A quoted path is a table too, as in `SELECT * FROM 'events.parquet' TABLESAMPLE (10 ROWS)`.
    """
    engine = _native.Engine(None, False, storage_of())
    for name in sorted(tables):
        _register(engine, name, table_of(engine, tables[name]))
    return _run(engine, query, warn)
