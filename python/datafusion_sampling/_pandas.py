"""pandas frames as Arrow tables."""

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
