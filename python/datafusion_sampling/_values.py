"""Arrays and Series that stand for a column."""

import sys
from typing import Any

from . import _pandas
from ._arguments import is_instance
from ._errors import SamplingError


def is_array(value: object) -> bool:
    return (
        is_instance(value, "numpy", "ndarray")
        or is_instance(value, "pandas", "Series", "Index")
        or is_instance(value, "pandas.api.extensions", "ExtensionArray")
        or is_instance(value, "polars", "Series")
        or is_instance(value, "pyarrow", "Array", "ChunkedArray")
    )


def check_shape(option: str, array: Any) -> None:
    if getattr(array, "ndim", 1) != 1:
        raise SamplingError(f"{option} has the shape {array.shape}, but must have one dimension")


def as_frame(option: str, array: Any, name: str) -> Any:
    """A frame of pyarrow or Polars, with the array as its only column."""
    if is_instance(array, "polars", "Series"):
        return array.to_frame(name)
    try:
        arrow = _pandas.pyarrow()
    except ImportError:
        if "polars" not in sys.modules:
            raise
        return sys.modules["polars"].Series(name, array, nan_to_null=True).to_frame()
    if not isinstance(array, arrow.Array | arrow.ChunkedArray):
        array = _pandas.as_array(array, option)
    return arrow.table({name: array})
