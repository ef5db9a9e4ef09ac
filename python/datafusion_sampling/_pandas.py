"""pandas frames as Arrow tables, and back."""

import math
import re
import sys
from typing import Any

from . import _metadata, _native
from ._arguments import is_instance
from ._errors import SamplingError

# The types of pandas that an Arrow type alone does not bring back.
_OWN_TYPES = re.compile(r"U?Int\d+|Float\d+|boolean|string|(period|interval)\[.*")
_LARGEST_EXACT_FLOAT = 2**53


def is_frame(source: object) -> bool:
    return is_instance(source, "pandas", "DataFrame")


def snapshot(frame: Any) -> Any:
    """A frame that later changes do not reach. From pandas 3 on, only such a change copies."""
    return frame.copy(deep=sys.modules["pandas"].__version__.startswith(("1.", "2.")))


def pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError as missing:
        raise ImportError("this needs pyarrow: pip install pyarrow") from missing
    return pyarrow


def as_array(column: Any, what: str | None = None) -> Any:
    """A column of pandas or an array of NumPy as one of Arrow, in which NaN is NULL."""
    arrow = pyarrow()
    # numpy finds that there is no NaN several times faster than pyarrow does.
    if str(column.dtype) in ("float32", "float64") and len(column) and hasattr(column, "to_numpy"):
        values = column.to_numpy()
        if not math.isnan(values.max()):
            return arrow.array(values)
    try:
        return arrow.array(column, from_pandas=True)
    except (arrow.ArrowException, OverflowError, TypeError) as cause:
        what = what or f"the column {column.name!r}"
        raise SamplingError(f"{what} has no Arrow type: {cause}") from cause


def _named_levels(frame: Any) -> list[Any]:
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def names_of(frame: Any) -> list[Any]:
    """The columns, and then the levels of the index that have names."""
    return [*frame.columns, *_named_levels(frame)]


def _columns_of(frame: Any) -> list[Any]:
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    return columns + [frame.index.get_level_values(name) for name in _named_levels(frame)]


def as_table(frame: Any) -> Any:
    arrays = [as_array(column) for column in _columns_of(frame)]
    return pyarrow().table(arrays, names=list(map(str, names_of(frame))))


def rows_of(table: Any) -> _native.Rows:
    """A pyarrow table for the engine, which cannot group by a dictionary of intervals or structs.

    `pandas.qcut` makes those. They go as their values, as do periods, whose type would be lost.
    """
    arrow = pyarrow()
    for index, field in enumerate(table.schema):
        values = field.type.value_type if arrow.types.is_dictionary(field.type) else arrow.null()
        if isinstance(values, arrow.BaseExtensionType) or arrow.types.is_nested(values):
            chunks = [chunk.dictionary_decode() for chunk in table.column(index).chunks]
            decoded = arrow.chunked_array(chunks, values)
            table = table.set_column(index, field.with_type(values), decoded)
    return _native.Rows.of([table])


def metadata_of(frame: Any) -> str:
    """What pandas needs to make the frame again from a file of `as_table`."""
    dtypes = {str(column.name): str(column.dtype) for column in _columns_of(frame)}
    own = {name: dtype for name, dtype in dtypes.items() if _OWN_TYPES.fullmatch(dtype)}
    levels = {str(name): str(name) for name in _named_levels(frame)}
    return _metadata.with_index(_metadata.with_types(None, own), levels)


def _without_views(field: Any) -> Any:
    arrow, kind = pyarrow(), field.type
    if kind == arrow.string_view():
        kind = arrow.large_string()
    elif kind == arrow.binary_view():
        kind = arrow.large_binary()
    elif arrow.types.is_struct(kind):
        kind = arrow.struct(map(_without_views, kind))
    elif arrow.types.is_map(kind):
        kind = arrow.map_(_without_views(kind.key_field), _without_views(kind.item_field))
    elif arrow.types.is_dictionary(kind):
        values = _without_views(arrow.field("", kind.value_type)).type
        # Early versions of pyarrow cannot convert the unsigned keys of Polars.
        is_unsigned = arrow.types.is_unsigned_integer(kind.index_type)
        keys = arrow.int64() if is_unsigned else kind.index_type
        kind = arrow.dictionary(keys, values, kind.ordered)
    elif arrow.types.is_fixed_size_list(kind):
        kind = arrow.list_(_without_views(kind.value_field), kind.list_size)
    elif arrow.types.is_list(kind):
        kind = arrow.list_(_without_views(kind.value_field))
    elif arrow.types.is_large_list(kind):
        kind = arrow.large_list(_without_views(kind.value_field))
    return field.with_type(kind)


def _would_round(column: Any) -> bool:
    """Whether it has NULLs, for which pandas makes floats, and an integer that no float holds."""
    if str(column.type) not in ("int64", "uint64") or column.null_count in (0, len(column)):
        return False
    import pyarrow.compute

    extremes = pyarrow.compute.min_max(column).as_py().values()
    return bool(max(map(abs, extremes)) > _LARGEST_EXACT_FLOAT)


def as_values(column: Any) -> Any:
    """A column for pandas. A struct becomes dicts, whose integers stay exact beside NULLs."""
    if pyarrow().types.is_struct(column.type):
        return column.to_pandas(integer_object_nulls=True).to_numpy()
    return column.to_numpy()


def _fits(dtype: str, kind: Any) -> bool:
    """Whether a type that pandas recorded can still hold a column, which may since have changed."""
    arrow = pyarrow()
    if not _OWN_TYPES.fullmatch(dtype) or isinstance(kind, arrow.BaseExtensionType):
        return True
    if dtype.startswith(("Int", "UInt", "period")):
        return bool(arrow.types.is_integer(kind))
    if dtype.startswith("Float"):
        return bool(arrow.types.is_floating(kind) or arrow.types.is_integer(kind))
    if dtype == "string":
        return str(kind) in ("string", "large_string")
    return str(kind).startswith("bool" if dtype == "boolean" else "struct")


def _metadata_in(table: Any) -> str:
    return str((table.schema.metadata or {}).get(b"pandas", b"").decode())


def _described(table: Any, metadata: str) -> Any:
    return table.replace_schema_metadata({**(table.schema.metadata or {}), b"pandas": metadata})


def _series(table: Any, name: str, dtype: str) -> Any:
    """One column, as this type of pandas."""
    column = _described(table.select([name]), _metadata.with_types(None, {name: dtype}))
    return column.to_pandas()[name]


def with_periods_as_text(rows: _native.Rows) -> _native.Rows:
    """A text file has no place for the unit, without which a period is a bare count."""
    dtypes = _metadata.dtypes(rows.pandas_metadata())
    periods = [name for name in rows.names() if dtypes.get(name, "").startswith("period[")]
    if not periods:
        return rows
    table = pyarrow().table(rows)
    for name in periods:
        text = as_array(_series(table, name, dtypes[name]).astype("string"))
        table = table.set_column(table.column_names.index(name), name, text)
    return _native.Rows.of([table])


def as_frame(table: Any) -> Any:
    # pyarrow cannot give pandas the views of text that Polars and DataFusion nest in lists.
    schema = pyarrow().schema(map(_without_views, table.schema), table.schema.metadata)
    table = table if schema == table.schema else table.cast(schema)
    dtypes, changed = _metadata.dtypes(_metadata_in(table)), {}
    for field, column in zip(table.schema, table.columns, strict=True):
        dtype = dtypes.get(field.name, "")
        if _would_round(column) and not dtype.endswith("[pyarrow]"):
            changed[field.name] = "Int64" if str(field.type) == "int64" else "UInt64"
        elif not _fits(dtype, field.type):
            changed[field.name] = "object"
    if changed:
        table = _described(table, _metadata.with_types(_metadata_in(table), changed))
    frame = _with_index(table, dtypes | changed)
    levels = _metadata.index_columns(_metadata_in(table))
    kept = (table.column(at) for at, name in enumerate(table.column_names) if name not in levels)
    for at, column in enumerate(kept):
        # A design column has hashes, which must come back as they were.
        is_struct = pyarrow().types.is_struct(column.type)
        if (
            is_struct
            and frame.dtypes.iloc[at] == object
            and any(map(_would_round, column.flatten()))
        ):
            frame.isetitem(at, as_values(column))
    return frame


def _with_index(table: Any, dtypes: dict[str, str]) -> Any:
    levels = _metadata.index_names(_metadata_in(table))
    if not any(dtypes.get(level, "").startswith(("period[", "interval[")) for level in levels):
        return table.to_pandas()
    # pyarrow restores these types for a column, but not for an index.
    index = [_series(table, level, dtypes[level]).rename(name) for level, name in levels.items()]
    rest = _described(
        table.drop_columns(list(levels)), _metadata.with_index(_metadata_in(table), {})
    )
    return rest.to_pandas().set_index(index)
