"""A source that one call of `sample_rows` or `split_rows` draws from."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from . import _metadata, _native, _values
from ._arguments import identifier, labels, paths_in, refusal, text
from ._errors import SamplingError, warn
from ._result import Result
from ._sources import in_memory, table_of
from ._stores import Storage

# A sample does not tell which rows of a file it drew. So a file whose index is only a range is read
# whole to label its rows, up to this size.
MAX_LABELLED_ROWS = 1_000_000
MAX_LABELLED_BYTES = 32 << 20
LOST_INDEX = (
    "the file's index is stored only as a range, so these rows do not have its labels. To keep them,"
    " sample the frame itself, or save it with index=True"
)


class Call(NamedTuple):
    """A call in SQL, without its source."""

    function: str
    arguments: list[str]
    # The columns that it adds. A split's part is the last.
    added: list[str]
    is_shuffled: bool = False


class Request:
    """The source is a table of the engine, which gives the drawn rows themselves."""

    def __init__(self, source: Any, where: str | None, columns: Any, storage: Storage) -> None:
        self.engine = _native.Engine(None, False, storage)
        self.where = None if where is None else text("where", where)
        # The source's count of rows, if it is in memory.
        self.length: int | None = None
        # The arrays that options gave, as columns by their names.
        self.values: dict[str, _native.Rows] = {}
        # Columns that are there only to become an index in pandas.
        self.hidden: list[str] = []
        self.metadata: str | None = None
        self.caveat: str | None = None
        self.rows: _native.Rows | None = None
        self.selected: list[str] | None = None
        self.names: list[Any] = self.open(source)
        self.columns = None if columns is None else self.known("columns", columns)

    def open(self, source: Any) -> list[Any]:
        """Gives the names of the source's columns."""
        if isinstance(source, Result):
            self.rows, self.hidden = source._labelled, list(source._hidden)
            self.caveat = source._caveat
        else:
            self.rows = in_memory(source)
        if self.rows is None:
            return self.open_table(source)
        self.length, self.metadata = len(self.rows), self.rows.pandas_metadata()
        names = [name for name in self.rows.names() if name not in self.hidden]
        self.label_rows(self.rows)
        return names

    def open_table(self, source: Any) -> list[str]:
        table = table_of(self.engine, source)
        self.engine.register("source", table)
        self.metadata, size = self.engine.describe(table, warn)
        if paths_in(source) and (index := _metadata.range_labels(self.metadata)):
            if size and size <= MAX_LABELLED_BYTES and len(index.labels) <= MAX_LABELLED_ROWS:
                self.label_rows(self.read_in_order())
            else:
                self.caveat = LOST_INDEX
        return table.names()

    def read_in_order(self) -> _native.Rows:
        setting = "datafusion.execution.target_partitions"
        try:
            return self.engine.sql(f"SET {setting} = 1; SELECT * FROM source", warn)[0]
        finally:
            self.engine.sql(f"SET {setting} = 0", warn)

    def label_rows(self, rows: _native.Rows) -> None:
        """Makes a column of an index that is a range, so that each label stays with its row."""
        index = _metadata.range_labels(self.metadata)
        if index is None or len(index.labels) != len(rows):
            return
        name = index.name if isinstance(index.name, str) else "__index_level_0__"
        while name in rows.names():
            name += "_"
        column = _native.Rows.range(name, index.labels.start, index.labels.step, len(rows))
        self.hidden.append(name)
        self.metadata = _metadata.with_index(self.metadata, {name: index.name})
        self.rows = rows.beside(column).with_pandas_metadata(self.metadata)

    def known(self, option: str, columns: Any) -> list[Any]:
        is_one = isinstance(columns, tuple) and columns in self.names
        listed = [columns] if is_one else labels(option, columns)
        for label in listed:
            if label not in self.names and label not in self.hidden:
                shown = ", ".join(map(repr, self.names[:50]))
                raise refusal(option, label, f"one of the source's columns: {shown}")
        return listed

    def reference(self, label: Any) -> str:
        return identifier(label)

    def references(self, option: str, columns: Any) -> list[str]:
        """The SQL for each column that an option names, or for its array of values."""
        if columns is None:
            return []
        if _values.is_array(columns) and not self.lists_names(option, columns):
            return [identifier(self.add_values(option, columns))]
        return list(map(self.reference, self.known(option, columns)))

    def lists_names(self, option: str, array: Any) -> bool:
        """Whether an array is like `frame.columns[:2]`, and cannot be a value for each row."""
        _values.check_shape(option, array)
        if len(array) == self.length or not 0 < len(array) <= len(self.names):
            return False
        names = [label for label in array if isinstance(label, Hashable)]
        return len(set(names) & set(self.names)) == len(array)

    def add_values(self, option: str, array: Any) -> str:
        if self.length is None:
            raise SamplingError(
                f"{option} is an array of values, which needs a source that is in memory. For a path"
                " or a stream, give the name of a column"
            )
        if len(array) != self.length:
            raise SamplingError(
                f"{option} has {len(array):,} values, but must have one for each of the source's"
                f" {self.length:,} rows"
            )
        name = self.unused_name(f"__{option}")
        column = in_memory(_values.as_frame(option, array, name))
        assert column is not None
        self.values[name] = column
        return name

    def unused_name(self, name: str) -> str:
        taken = {str(label).lower() for label in [*self.names, *self.hidden]}
        while name in taken:
            name += "_"
        return name

    def new_name(self, option: str, name: str) -> str:
        if text(option, name) in map(str, [*self.names, *self.hidden, *self.values]):
            raise refusal(option, name, "a name that no column has")
        return name

    def register(self, rows: _native.Rows) -> None:
        for column in self.values.values():
            rows = rows.beside(column)
        self.engine.register("source", _native.Table.of_rows(rows))

    def index_only(self) -> list[str]:
        """The columns of the index that were not asked for."""
        asked, there = self.columns or self.names, [*self.names, *self.hidden]
        index = _metadata.index_columns(self.metadata)
        return [name for name in index if name in there and name not in asked]

    def prepare(self) -> list[str]:
        """Makes the table `source` ready, and gives the columns to select from it."""
        if self.rows is not None:
            self.register(self.rows)
        return [*(self.columns or self.names), *self.index_only()]

    def prepared(self) -> list[str]:
        """Calls `prepare` once. No option can name another column after that."""
        if self.selected is None:
            self.selected = self.prepare()
        return self.selected

    def types_of(self, expressions: Sequence[str]) -> list[str]:
        """The Arrow types of expressions over the options' columns. No row is read."""
        self.prepared()
        listed = ", ".join(f"{sql} AS c{at}" for at, sql in enumerate(expressions))
        described = self.engine.sql(f"DESCRIBE SELECT {listed} FROM source", warn)[0]
        return [kind for _, kind, _ in described.head(len(expressions))]

    def sql(self, call: Call, selected: list[str]) -> str:
        source = (
            "source" if self.where is None else f"(SELECT * FROM source WHERE ({self.where}\n))"
        )
        output = ", ".join(map(identifier, selected + call.added))
        arguments = call.arguments + (["shuffle => true"] if call.is_shuffled else [])
        return f"SELECT {output or '*'} FROM {call.function}({source}, {', '.join(arguments)})"

    def draw(self, call: Call) -> _native.Rows:
        """The drawn rows, with the added columns last."""
        return self.engine.sql(self.sql(call, self.prepared()), warn)[0]

    def metadata_for(self, names: list[str]) -> str | None:
        if self.metadata is None:
            return None
        origins = [(name, self.metadata) for name in names]
        return _metadata.of_result(names, origins, keeps_index=True)

    def result(self, call: Call, rows: _native.Rows) -> Result:
        described = rows.with_pandas_metadata(self.metadata_for(rows.names()))
        return Result(described, self.index_only(), self.caveat)

    def write_parts(self, call: Call, parts: Sequence[tuple[str, Path]], keeps_part: bool) -> None:
        """Writes each row to the folder of the part that the added column names."""
        selected = self.prepared()
        names = selected + (call.added if keeps_part else [])
        sql, metadata = self.sql(call, selected), self.metadata_for(names)
        self.engine.write_parts(sql, parts, keeps_part, metadata, warn)
