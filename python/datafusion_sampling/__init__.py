"""Exact, fast random samples of any file or data frame.

>>> import datafusion_sampling as dfs
>>> len(dfs.sql("SELECT * FROM range(1000) TABLESAMPLE (5 ROWS)"))
5
"""

from ._csv import CsvSource, read_csv
from ._errors import OrderWarning, PathWarning, SamplingError
from ._native import VERSION
from ._result import Result
from ._sampling import sample, split
from ._session import Session, sql
from ._stream import StreamSampler

__version__ = VERSION
__all__ = [
    "CsvSource",
    "OrderWarning",
    "PathWarning",
    "Result",
    "SamplingError",
    "Session",
    "StreamSampler",
    "read_csv",
    "sample",
    "split",
    "sql",
]
