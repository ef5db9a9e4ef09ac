"""Sources of which only the columns that decide go to the engine, beside each row's position.

The drawn rows are then taken from the source itself.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from . import _native, _pandas
from ._arguments import identifier
from ._errors import SamplingError, warn
from ._request import Call, Request
from ._result import PandasResult, Result
from ._sources import stored_rows
from ._stores import Storage


def _is_word_of(word: str, sentence: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(word)}(?!\w)", sentence) is not None


class PositionRequest(Request):
    """It notes the columns that options and `where` name."""

    def __init__(self, source: Any, where: str | None, columns: Any, storage: Storage) -> None:
        self.deciding: dict[str, Any] = {}
        super().__init__(source, where, columns, storage)

    def reference(self, label: Any) -> str:
        if self.names.count(label) > 1 or self.deciding.setdefault(str(label), label) != label:
            raise SamplingError(f"more than one column is named {str(label)!r}")
        return identifier(str(label))

    def note_where(self) -> None:
        spoken = (self.where or "").lower().replace('""', '"')
        for label in self.names:
            if self.where is not None and _is_word_of(str(label).lower(), spoken):
                self.reference(label)


class PandasRequest(PositionRequest):
    """A pandas frame, which so keeps every type and its index."""

    def open(self, source: Any) -> list[Any]:
        self.frame, self.length = source, len(source)
        return _pandas.names_of(source)

    def arrays(self, labels: dict[str, Any]) -> dict[str, Any]:
        frame = self.frame
        return {
            name: _pandas.as_array(
                frame[label] if label in frame.columns else frame.index.get_level_values(label)
            )
            for name, label in labels.items()
        }

    def prepare(self) -> list[str]:
        import numpy

        self.note_where()
        table, position = self.arrays(self.deciding), self.unused_name("__position")
        rows = len(self.frame)
        table[position] = numpy.arange(rows, dtype=numpy.min_scalar_type(-rows - 1))
        self.register(_pandas.rows_of(_pandas.pyarrow().table(table)))
        return [position]

    def chosen(self) -> Any:
        if self.columns is None:
            return self.frame
        return self.frame[[label for label in self.columns if label in self.frame.columns]]

    def result(self, call: Call, rows: _native.Rows) -> Result:
        drawn = _pandas.pyarrow().table(rows)
        positions = drawn.column(0).to_numpy()
        order = slice(None) if call.is_shuffled else positions.argsort(kind="stable")
        frame = self.chosen().take(positions[order])
        if len(frame) == len(self.frame):
            # Taking every row copies nothing, and an array under the frame could still be changed.
            frame = frame.copy()
        for name in drawn.column_names[1:]:
            frame[name] = _pandas.as_values(drawn.column(name))[order]
        return PandasResult(frame)

    def write_parts(self, call: Call, parts: Sequence[tuple[str, Path]], keeps_part: bool) -> None:
        chosen = self.chosen()
        for label in _pandas.names_of(chosen):
            self.reference(label)
        self.note_where()
        self.register(_pandas.rows_of(_pandas.pyarrow().table(self.arrays(self.deciding))))
        sql = self.sql(call, list(map(str, _pandas.names_of(chosen))))
        self.engine.write_parts(sql, parts, keeps_part, _pandas.metadata_of(chosen), warn)


class DatasetRequest(PositionRequest):
    """A Hugging Face dataset that is filtered or shuffled, and may be larger than memory."""

    def open(self, source: Any) -> list[Any]:
        self.stored, numbers = stored_rows(source)
        assert numbers is not None
        self.numbers, self.length = numbers, len(numbers)
        return self.stored.names()

    def stored_columns(self, names: Sequence[str]) -> _native.Rows:
        return self.stored.select([self.names.index(name) for name in names])

    def prepare(self) -> list[str]:
        self.note_where()
        position = self.unused_name("__position")
        deciding = self.stored_columns(list(self.deciding)).take(self.numbers)
        self.register(deciding.beside(self.numbers.renamed([position])))
        return [position]

    def fetched(self, drawn: _native.Rows) -> _native.Rows:
        """The rows at the drawn positions, with any added columns."""
        added = drawn.select(list(range(1, len(drawn.names()))))
        rows = self.stored_columns(self.columns or self.names).take(drawn).beside(added)
        return rows.with_pandas_metadata(None)

    def result(self, call: Call, rows: _native.Rows) -> Result:
        return Result(self.fetched(rows))

    def write_parts(self, call: Call, parts: Sequence[tuple[str, Path]], keeps_part: bool) -> None:
        drawn = self.draw(call)

        def pieces() -> Iterator[_native.Rows]:
            return map(self.fetched, drawn.pieces())

        nothing = self.fetched(drawn.take(_native.Rows.of([])))
        self.engine.register("drawn", _native.Table.of_stream(nothing, pieces))
        self.engine.write_parts("SELECT * FROM drawn", parts, keeps_part, None, warn)
