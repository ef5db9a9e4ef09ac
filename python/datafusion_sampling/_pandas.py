"""pandas frames as Arrow tables, and back."""

import math
import sys
from typing import Any

from ._errors import SamplingError


def is_frame(source: object) -> bool:
    return isinstance(source, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError as missing:
        raise ImportError("this needs pyarrow: pip install pyarrow") from missing
    return pyarrow


def as_array(column: Any) -> Any:
    arrow = pyarrow()
    # numpy finds that there is no NaN several times faster than pyarrow does.
    if str(column.dtype) in ("float32", "float64") and len(column):
        values = column.to_numpy()
        if not math.isnan(values.max()):
            return arrow.array(values)
    try:
        return arrow.array(column, from_pandas=True)
    except (arrow.ArrowException, OverflowError) as cause:
        raise SamplingError(f"the column {column.name!r} has no Arrow type: {cause}") from cause


def as_table(frame: Any) -> Any:
    """The index comes along as columns if it has a name."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = [*frame.columns, *named]
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    columns += [frame.index.get_level_values(name) for name in named]
    return pyarrow().table([as_array(column) for column in columns], names=list(map(str, names)))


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
        kind = arrow.dictionary(kind.index_type, values, kind.ordered)
    elif arrow.types.is_fixed_size_list(kind):
        kind = arrow.list_(_without_views(kind.value_field), kind.list_size)
    elif arrow.types.is_list(kind):
        kind = arrow.list_(_without_views(kind.value_field))
    elif arrow.types.is_large_list(kind):
        kind = arrow.large_list(_without_views(kind.value_field))
    return field.with_type(kind)


def as_frame(table: Any) -> Any:
    """pyarrow cannot give pandas the views of text that Polars and DataFusion nest in lists."""
    schema = pyarrow().schema(map(_without_views, table.schema), table.schema.metadata)
    return (table if schema == table.schema else table.cast(schema)).to_pandas()
