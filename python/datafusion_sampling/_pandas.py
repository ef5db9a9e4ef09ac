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


def as_frame(table: Any) -> Any:
    metadata = table.schema.metadata or {}
    exact = {
        field.name: "Int64" if str(field.type) == "int64" else "UInt64"
        for field, column in zip(table.schema, table.columns, strict=True)
        if _would_round(column)
    }
    if exact:
        described = _metadata.with_types(metadata.get(b"pandas", b"").decode(), exact)
        table = table.replace_schema_metadata({**metadata, b"pandas": described})
    # pyarrow cannot give pandas the views of text that Polars and DataFusion nest in lists.
    schema = pyarrow().schema(map(_without_views, table.schema), table.schema.metadata)
    return (table if schema == table.schema else table.cast(schema)).to_pandas()
