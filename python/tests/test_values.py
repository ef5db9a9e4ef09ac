"""Arrays and Series in place of a column's name."""

from collections import Counter

import datafusion_sampling as dfs
import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import ids

FRAMES = {
    "table": lambda table: pa.Table.from_batches(table.to_batches(300)),
    "pandas": lambda table: table.to_pandas(),
    "polars": pl.DataFrame,
    "result": lambda table: dfs.sql("SELECT * FROM t", t=table),
    "dataset": lambda table: datasets.Dataset(table[::-1]).select(range(999, -1, -1)),
}
ARRAYS = {
    "numpy": np.array,
    "pandas": pd.Series,
    "index": pd.Index,
    "extension": pd.array,
    "polars": pl.Series,
    "pyarrow": lambda values: pa.chunked_array([values[:70], values[70:]]),
}
OPTIONS = {"weight": "bytes", "strata": "country", "unit": "visitor", "row_id": "id"}


@pytest.mark.parametrize(
    ("frame", "array"),
    [*((frame, "numpy") for frame in FRAMES), *(("table", array) for array in ARRAYS)],
)
@pytest.mark.parametrize(("option", "column"), OPTIONS.items())
def test_values_draw_as_their_column_does(events, frame, array, option, column):
    values, where = ARRAYS[array](events[column].to_pylist()), "id > 9"
    drawn = dfs.sample(
        FRAMES[frame](events.select(["id"])), 5, seed=2, where=where, **{option: values}
    )
    assert drawn.columns == ["id"]
    assert ids(drawn) == ids(dfs.sample(events, 5, seed=2, where=where, **{option: column}))


def test_groups_that_look_like_column_labels_stay_whole():
    frame, groups = pd.DataFrame(np.arange(400).reshape(40, 10)), np.arange(40) % 10
    parts = dfs.split(frame, {"train": 0.8, "test": 0.2}, unit=groups)
    train, test = (set(groups[part.to_pandas().index]) for part in parts.values())
    assert (len(train), len(test), train & test) == (8, 2, set())


def test_lists_and_arrays_of_names_stay_names():
    frame = pd.DataFrame({"a": [1, 1, 2, 2], "b": [1, 2, 1, 1], "c": range(4)})
    for names in [["a", "b"], ("a", "b"), frame.columns[:2], np.array(["a", "b"])]:
        assert len(dfs.sample(frame, 1, strata=names)) == 3
    with pytest.raises(dfs.SamplingError, match="one of the source's columns"):
        dfs.sample(frame, 1, strata=[1, 1, 2, 2])


def test_a_series_goes_by_position_and_nan_is_never_drawn():
    frame = pd.DataFrame({"id": [0, 1, 2]}, index=[2, 1, 0])
    for weights in [pd.Series([1, np.nan, 0]), np.array([1, np.nan, 0])]:
        assert ids(dfs.sample(frame, 3, weight=weights)) == [0]


@pytest.mark.parametrize("source_of", [lambda frame: frame, pa.table])
def test_quantiles_are_strata(source_of):
    frame = pd.DataFrame({"x": np.arange(100)})
    frame["q"] = pd.qcut(frame["x"], 4)
    for strata in ["q", frame["q"]]:
        drawn = dfs.sample(source_of(frame), 2, strata=strata).to_pandas()
        assert Counter(drawn["x"] // 25) == {0: 2, 1: 2, 2: 2, 3: 2}
        assert list(drawn["q"]) == list(frame["q"][drawn["x"]])
    counts = dfs.sql("SELECT count(*) AS n FROM t GROUP BY q", t=source_of(frame))
    assert counts.to_arrow()["n"].to_pylist() == [25] * 4


@pytest.mark.parametrize(
    ("source_of", "values", "cause"),
    [
        (pa.table, np.zeros(999), "999 values, but must have one for each of the source's 1,000"),
        (pa.table, np.zeros((1000, 2)), r"shape \(1000, 2\)"),
        (pa.table, np.array([object()] * 1000), "unit has no Arrow type"),
        (pa.Table.to_reader, np.zeros(1000), "a source that is in memory"),
    ],
)
def test_bad_values_are_refused(events, source_of, values, cause):
    with pytest.raises(dfs.SamplingError, match=cause):
        dfs.split(source_of(events), 2, unit=values)
