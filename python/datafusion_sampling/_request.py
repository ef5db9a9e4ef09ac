"""A source that one call of `sample_rows` or `split_rows` draws from."""

import re
from collections.abc import Iterable
from typing import Any

from . import _native, _pandas
from ._arguments import identifier, labels, refusal, text
from ._errors import SamplingError, warn
from ._result import PandasResult, Result
from ._sources import table_of


class Request:
    def __init__(self, source: Any, where: str | None, columns: Any) -> None:
        self.engine = _native.Engine(None, False)
        self.where = None if where is None else text("where", where)
        self.names: list[Any] = self.open(source)
        self.columns = None if columns is None else self.known("columns", columns)

    def open(self, source: Any) -> list[Any]:
        table = table_of(self.engine, source)
        self.engine.register("source", table)
        return table.names()

    def known(self, option: str, columns: Any) -> list[Any]:
        is_one = isinstance(columns, tuple) and columns in self.names
        listed = [columns] if is_one else labels(option, columns)
        for label in listed:
            if label not in self.names:
                shown = ", ".join(map(repr, self.names[:50]))
                raise refusal(option, label, f"one of the source's columns: {shown}")
        return listed

    def reference(self, label: Any) -> str:
        return identifier(label)

    def expression(self, option: str, columns: Any) -> str | None:
        """The SQL for one column, or a tuple of several."""
        if columns is None:
            return None
        return f"({', '.join(map(self.reference, self.known(option, columns)))})"

    def unused_name(self, name: str) -> str:
        taken = {str(label).lower() for label in self.names}
        while name in taken:
            name += "_"
        return name

    def new_name(self, option: str, name: str) -> str:
        if text(option, name) in map(str, self.names):
            raise refusal(option, name, "a name that no column has")
        return name

    def selected(self) -> list[str]:
        return [identifier(name) for name in (self.columns or self.names)]

    def draw(self, function: str, arguments: Iterable[str], added: str | None) -> _native.Rows:
        """The drawn rows, with the `added` column last."""
        source = (
            "source" if self.where is None else f"(SELECT * FROM source WHERE ({self.where}\n))"
        )
        output = self.selected() + ([] if added is None else [identifier(added)])
        call = f"{function}({source}, {', '.join(arguments)})"
        return self.engine.sql(f"SELECT {', '.join(output) or '*'} FROM {call}", warn)

    def result(self, rows: _native.Rows) -> Result:
        return Result(rows)


class PandasRequest(Request):
    """Only the columns that decide go to the engine, beside each row's position.

    The drawn rows are then taken from the frame itself, so every type and the index stay.
    """

    def open(self, source: Any) -> list[Any]:
        self.frame = source
        self.deciding: dict[str, Any] = {}
        levels = [name for name in source.index.names if name is not None]
        return [*source.columns, *(name for name in levels if name not in source.columns)]

    def reference(self, label: Any) -> str:
        if self.names.count(label) > 1 or self.deciding.setdefault(str(label), label) != label:
            raise SamplingError(f"more than one column is named {str(label)!r}")
        return identifier(str(label))

    def selected(self) -> list[str]:
        import numpy

        spoken = (self.where or "").lower().replace('""', '"')
        for label in self.names:
            if self.where is not None and _is_word_of(str(label).lower(), spoken):
                self.reference(label)
        frame, position = self.frame, self.unused_name("__position")
        is_column = frame.columns.__contains__
        table = {
            name: _pandas.as_array(
                frame[label] if is_column(label) else frame.index.get_level_values(label)
            )
            for name, label in self.deciding.items()
        }
        table[position] = numpy.arange(len(frame), dtype=numpy.min_scalar_type(-len(frame) - 1))
        self.engine.register("source", _native.Table.of_frame(_pandas.pyarrow().table(table)))
        return [identifier(position)]

    def result(self, rows: _native.Rows) -> Result:
        drawn = _pandas.pyarrow().table(rows)
        positions = drawn.column(0).to_numpy()
        order = positions.argsort(kind="stable")
        frame = self.frame
        if self.columns is not None:
            frame = frame[[label for label in self.columns if label in frame.columns]]
        frame = frame.take(positions[order])
        for name in drawn.column_names[1:]:
            frame[name] = drawn.column(name).to_numpy()[order]
        return PandasResult(frame)


def _is_word_of(word: str, sentence: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(word)}(?!\w)", sentence) is not None


def request_of(source: Any, where: str | None, columns: Any) -> Request:
    return (PandasRequest if _pandas.is_frame(source) else Request)(source, where, columns)
