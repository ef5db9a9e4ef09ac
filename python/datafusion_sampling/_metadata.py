"""The JSON in an Arrow schema that tells pandas a frame's types and index.

It describes the table that pandas wrote. A result has other rows and may have other columns, so it
gets a description of its own.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

# A column's name in its table, and that table's metadata.
Origin: TypeAlias = tuple[str, str] | None


class RangeLabels(NamedTuple):
    """An index that is in no column, since its labels follow from the rows' positions."""

    name: Any
    labels: range


class _Description:
    """Metadata that is missing or malformed describes nothing."""

    def __init__(self, metadata: str | None) -> None:
        self.whole: dict[str, Any]
        try:
            self.whole = json.loads(metadata or "")
            self.index = list(self.whole["index_columns"])
            self.columns = {
                column.get("field_name") or column["name"]: column
                for column in self.whole["columns"]
            }
        except (ValueError, LookupError, TypeError, AttributeError):
            self.whole, self.index, self.columns = {"column_indexes": []}, [], {}

    def add(self, field: str, label: Any, dtype: str) -> None:
        self.columns[field] = {
            "name": label,
            "field_name": field,
            "pandas_type": "object",
            "numpy_type": dtype,
            "metadata": None,
        }

    def dumps(self) -> str:
        columns = list(self.columns.values())
        return json.dumps({**self.whole, "index_columns": self.index, "columns": columns})


def index_columns(metadata: str | None) -> list[str]:
    return [level for level in _Description(metadata).index if isinstance(level, str)]


def index_names(metadata: str | None) -> dict[str, Any]:
    """The name of each level of the index, by its column."""
    columns = _Description(metadata).columns
    return {level: columns.get(level, {}).get("name") for level in index_columns(metadata)}


def dtypes(metadata: str | None) -> dict[str, str]:
    columns = _Description(metadata).columns
    return {field: str(column.get("numpy_type")) for field, column in columns.items()}


def range_labels(metadata: str | None) -> RangeLabels | None:
    """The index, if it is a range that says more than a new frame's would."""
    match _Description(metadata).index:
        case [
            {"kind": "range", "start": int(start), "stop": int(stop), "step": int(step)} as level
        ]:
            if step and (level.get("name"), start, step) != (None, 0, 1):
                return RangeLabels(level.get("name"), range(start, stop, step))
    return None


def with_index(metadata: str | None, levels: Mapping[str, Any]) -> str:
    """Makes these columns the index, with these names."""
    description = _Description(metadata)
    description.index = list(levels)
    for field, name in levels.items():
        if field not in description.columns:
            description.add(field, name, "object")
    return description.dumps()


def with_types(metadata: str | None, dtypes: Mapping[str, str]) -> str:
    """Gives these columns these types of pandas."""
    description = _Description(metadata)
    for field, dtype in dtypes.items():
        description.add(field, description.columns.get(field, {}).get("name", field), dtype)
    return description.dumps()


def of_result(names: Sequence[str], origins: Sequence[Origin], keeps_index: bool) -> str | None:
    """Describes the columns that came unchanged from a table of pandas.

    A table's index stays one if all its columns are there, or in any case with `keeps_index`.
    """
    tables = {metadata: _Description(metadata) for metadata in {o[1] for o in origins if o}}
    if not tables:
        return None
    result, unchanged = _Description(None), set()
    for name, origin in zip(names, origins, strict=True):
        if origin and (column := tables[origin[1]].columns.get(origin[0])):
            result.columns[name] = {**column, "name": name, "field_name": name}
            if origin[0] == name:
                unchanged.add(name)
    table, *others = tables.values()
    if not others:
        if keeps_index or unchanged == set(table.columns):
            levels = (level for level in table.index if isinstance(level, str))
            result.index = [level for level in levels if level in unchanged]
        result.columns |= {level: table.columns[level] for level in result.index}
        # This restores labels such as integers, and so fails on any other column's name.
        if unchanged == set(names) and result.index == [i for i in table.index if i in names]:
            result.whole = table.whole
    return result.dumps()
