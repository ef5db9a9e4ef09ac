"""The rows of a sample or a query."""

import html
import itertools
import os
import re
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from . import _native, _pandas
from ._arguments import literal, local_path
from ._errors import SamplingError, warn
from ._pickles import check_version, versioned

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

SHOWN_ROWS = 20
SHOWN_CHARACTERS = 40
_KEEPS_TYPES = re.compile(r"\.(parquet|pq|arrow)(\.\w+)?$", re.IGNORECASE)


def _shortened(cell: str) -> str:
    start = cell[: SHOWN_CHARACTERS + 1]
    visible = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in start)
    return visible if len(visible) <= SHOWN_CHARACTERS else visible[: SHOWN_CHARACTERS - 1] + "…"


class Result:
    """Rows that have been drawn. Every export gives the same ones, in the same order.

    It is a source for this package, and for any library that reads `__arrow_c_stream__`. It pickles.
    """

    # The columns that only pandas gets, as its index.
    _hidden: Sequence[str] = ()
    # What pandas would have had, and does not.
    _caveat: str | None = None

    def __init__(
        self, rows: _native.Rows, hidden: Sequence[str] = (), caveat: str | None = None
    ) -> None:
        self._labelled, self._hidden, self._caveat = rows, hidden, caveat

    @cached_property
    def _rows(self) -> _native.Rows:
        names = self._labelled.names()
        return self._labelled.select(
            [i for i, name in enumerate(names) if name not in self._hidden]
        )

    def __getstate__(self) -> dict[str, Any]:
        rows = self._labelled.to_bytes()
        return versioned(rows=rows, hidden=list(self._hidden), caveat=self._caveat)

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        self._labelled = _native.Rows.from_bytes(state["rows"])
        self._hidden, self._caveat = state["hidden"], state["caveat"]

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return self._rows.names()

    def __len__(self) -> int:
        return len(self._rows)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """A new Arrow stream of all the rows."""
        return self._rows.__arrow_c_stream__(requested_schema)

    def to_arrow(self) -> "pyarrow.Table":
        """The rows as a pyarrow table, with no copy."""
        return _pandas.pyarrow().table(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows as a new pandas frame. Those of a pandas frame keep its types and its index."""
        if self._caveat:
            warn(self._caveat)
        return _pandas.as_frame(_pandas.pyarrow().table(self._labelled))

    def to_polars(self) -> "polars.DataFrame":
        """The rows as a Polars frame."""
        import polars

        try:
            frame = polars.DataFrame(self)
            if len(frame) == len(self):
                return frame
            # Polars 1.3 reads only the first batch of a stream, and says nothing.
            with polars.StringCache():
                return polars.concat([polars.DataFrame(piece) for piece in self._rows.pieces()])
        except polars.exceptions.PanicException as panic:
            raise SamplingError(f"Polars cannot hold these columns: {panic}") from None

    def write(self, path: str | os.PathLike[str]) -> None:
        """Writes the rows, in their order, to a file in the format of its extension.

        That is any extension that a path can read, such as `.parquet`, `.csv` or `.jsonl.gz`.
        """
        target, rows = local_path("path", path), self._to_write()
        if not target.lower().endswith(".arrow"):
            rows = rows.without_order()
        if not _KEEPS_TYPES.search(target):
            rows = _pandas.with_periods_as_text(rows)
        engine = _native.Engine(None, False)
        engine.register("result", _native.Table.of_rows(rows, cores=1))
        one_core = "SET datafusion.execution.target_partitions = 1"
        engine.sql(f"{one_core}; COPY (SELECT * FROM result) TO {literal(target)}", warn)

    def _to_write(self) -> _native.Rows:
        return self._rows

    def _head(self) -> list[list[str]]:
        return [self._rows.names(), *self._rows.head(SHOWN_ROWS)]

    def _count(self) -> str:
        shown = f", of which {SHOWN_ROWS} are shown" if len(self) > SHOWN_ROWS else ""
        return f"{len(self):,} row{'' if len(self) == 1 else 's'}{shown}"

    def __repr__(self) -> str:
        table = [[_shortened(cell) for cell in row] for row in self._head()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in table]
        rule = "+" + "+".join("-" * (width + 2) for width in widths) + "+"
        return "\n".join([rule, lines[0], rule, *lines[1:], rule, self._count()])

    def _repr_html_(self) -> str:
        tags = itertools.chain(["th"], itertools.repeat("td"))
        rows = (
            "".join(f"<{tag}>{html.escape(_shortened(cell))}</{tag}>" for cell in row)
            for row, tag in zip(self._head(), tags, strict=False)
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table><p>{self._count()}</p>"


class PandasResult(Result):
    """Rows that were taken from a pandas frame, and become Arrow only if they are asked to."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    @cached_property
    def _table(self) -> Any:
        return _pandas.as_table(self._frame)

    @cached_property
    def _rows(self) -> _native.Rows:
        return _pandas.rows_of(self._table)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.__arrow_c_stream__()

    def __getstate__(self) -> dict[str, Any]:
        return versioned(_frame=self._frame)

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        self._frame = state["_frame"]

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def columns(self) -> list[str]:
        return list(map(str, _pandas.names_of(self._frame)))

    def _to_write(self) -> _native.Rows:
        return self._rows.with_pandas_metadata(_pandas.metadata_of(self._frame))

    def to_pandas(self) -> "pandas.DataFrame":
        return self._frame.copy()

    def _head(self) -> list[list[str]]:
        rows = self._frame.head(SHOWN_ROWS).itertuples(name=None)
        return [["", *map(str, self._frame.columns)], *([*map(str, row)] for row in rows)]
