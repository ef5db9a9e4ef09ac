"""SQL, with `TABLESAMPLE` and the sampling functions."""

from typing import Any

from . import _native
from ._arguments import integer, text
from ._errors import warn
from ._result import Result
from ._sources import table_of


def _register(engine: _native.Engine, name: str, source: Any) -> None:
    table = table_of(engine, source)
    # SQL reads an unquoted name in lower case.
    for spelling in {text("name", name), name.lower()}:
        engine.register(spelling, table)


class Session:
    """Tables and settings that last from one query to the next. Threads can share it.

    `memory_limit` is bytes, or a size such as "512m" or "4g". Work that needs more spills to
    temporary files, or fails. It does not cover the sources and results that Python holds.
    """

    def __init__(self, memory_limit: int | str | None = None) -> None:
        if memory_limit is not None and not isinstance(memory_limit, str):
            memory_limit = str(integer("memory_limit", memory_limit, least=0))
        self._engine = _native.Engine(memory_limit, True)

    def register(self, name: str, source: Any) -> None:
        """Makes `source` the table `name`, in place of any other of that name.

        A source is whatever `sample` takes. A lazy one runs again for each query.
        """
        _register(self._engine, name, source)

    def sql(self, query: str) -> Result:
        """Runs one or more statements, and gives the last one's rows. A quoted path is a table."""
        return Result(self._engine.sql(text("query", query), warn))


def sql(query: str, /, **tables: Any) -> Result:
    """Runs SQL in a session of its own, where each keyword names a source.

    A quoted path is a table too, as in `SELECT * FROM 'events.parquet' TABLESAMPLE (10 ROWS)`.
    """
    engine = _native.Engine(None, False)
    for name in sorted(tables):
        _register(engine, name, tables[name])
    return Result(engine.sql(text("query", query), warn))
