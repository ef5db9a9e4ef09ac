"""The rows of a sample or a query."""

import html
import itertools
from functools import cached_property
from typing import TYPE_CHECKING, Any

from . import _native, _pandas

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

SHOWN_ROWS = 20
SHOWN_CHARACTERS = 40


def _shortened(cell: str) -> str:
    start = cell[: SHOWN_CHARACTERS + 1]
    visible = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in start)
    return visible if len(visible) <= SHOWN_CHARACTERS else visible[: SHOWN_CHARACTERS - 1] + "…"


class Result:
    """Rows that have been drawn. Every export gives the same ones, in the same order.

    It is a source for this package, and for any library that reads `__arrow_c_stream__`.
    """

    def __init__(self, rows: _native.Rows) -> None:
        self._rows = rows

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
        return _pandas.as_frame(self.to_arrow())

    def to_polars(self) -> "polars.DataFrame":
        """The rows as a Polars frame."""
        import polars

        return polars.DataFrame(self)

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

    def __len__(self) -> int:
        return len(self._frame)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.__arrow_c_stream__()

    def to_pandas(self) -> "pandas.DataFrame":
        return self._frame.copy()

    def _head(self) -> list[list[str]]:
        rows = self._frame.head(SHOWN_ROWS).itertuples(name=None)
        return [["", *map(str, self._frame.columns)], *([*map(str, row)] for row in rows)]
