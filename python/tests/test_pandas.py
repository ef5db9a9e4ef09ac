"""A pandas frame keeps its types and its index."""

import datafusion_sampling as dfs
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal


@pytest.fixture
def frame():
    rows = range(12)
    return pd.DataFrame(
        {
            "size": pd.Categorical(["s", "l"] * 6, categories=["s", "m", "l"], ordered=True),
            "at": pd.date_range("2026-03-28", periods=12, freq="6h", tz="Europe/Berlin"),
            "count": pd.array([None, 1, 2] * 4, dtype="Int8"),
            "month": pd.period_range("2026-01", periods=12, freq="M"),
            "anything": [{"a": 1}, 2, "three"] * 4,
            7: [float(row) for row in rows],
        },
        index=pd.MultiIndex.from_tuples([(row // 4, f"r{row}") for row in rows], names=["g", None]),
    )


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"size": 5}, 5),
        ({"size": 0}, 0),
        ({"size": 2, "strata": "size"}, 4),
        ({"size": 1, "strata": "g"}, 3),
        ({"size": 12, "weight": "count"}, 8),
        ({"size": 12, "weight": 7}, 11),
        ({"size": 30, "with_replacement": True}, 30),
        ({"fraction": 0.5, "where": "size = 'l'"}, 3),
    ],
    ids=str,
)
def test_drawn_rows_are_the_frames_own(frame, options, rows):
    drawn = dfs.sample(frame, **options).to_pandas()
    assert len(drawn) == rows
    assert_frame_equal(drawn, frame.loc[drawn.index])


def test_parts_make_up_the_frame(frame):
    parts = dfs.split(frame, 3, strata="size", split_column="fold")
    whole = pd.concat(part.to_pandas() for part in parts.values()).loc[frame.index]
    assert_frame_equal(whole.drop(columns="fold"), frame)
    assert [set(part.to_pandas()["fold"]) for part in parts.values()] == [{1}, {2}, {3}]


def test_probabilities_stay_with_their_rows():
    frame = pd.DataFrame({"g": ["a"] * 2 + ["b"] * 8}, index=[5] * 10)
    drawn = dfs.sample(frame, 1, strata="g", probability_column="p").to_pandas()
    assert drawn.to_dict("list") == {"g": ["a", "b"], "p": [0.5, 0.125]}
    assert list(frame.columns) == ["g"]


def test_a_result_does_not_follow_later_changes():
    frame = pd.DataFrame({"x": [1, 2]})
    drawn = dfs.sample(frame, 2)
    frame.loc[0, "x"] = 9
    exported = drawn.to_pandas()
    exported.loc[1, "x"] = 9
    assert drawn.to_pandas()["x"].tolist() == [1, 2]


def test_a_column_with_no_arrow_type_is_named(frame):
    with pytest.raises(dfs.SamplingError, match="'anything' has no Arrow type"):
        dfs.sample(frame, 1, strata="anything")


def test_sql_sees_a_named_index(frame):
    counts = dfs.sql("SELECT count(DISTINCT g) AS n FROM t", t=frame[["size", "at"]])
    assert counts.to_arrow().to_pylist() == [{"n": 3}]


def test_nested_text_of_any_source_reaches_pandas():
    columns = {
        "words": [["a", None]],
        "pair": pl.Series([[b"x", b"y"]], dtype=pl.Array(pl.Binary, 2)),
        "record": [{"tags": ["t"]}],
        "kind": pl.Series(["k"], dtype=pl.Categorical),
        "text": ["word"],
    }
    query = (
        "SELECT *, map([text], [text]) AS lookup, (SELECT distinct_sample(text, 1) FROM t) FROM t"
    )
    [[words, pair, record, kind, text, lookup, drawn]] = (
        dfs.sql(query, t=pl.DataFrame(columns)).to_pandas().to_numpy()
    )
    assert (words[0], pd.isna(words[1]), list(pair)) == ("a", True, [b"x", b"y"])
    assert (list(record["tags"]), kind, text) == (["t"], "k", "word")
    assert (lookup, list(drawn)) == ([("word", "word")], ["word"])


def test_a_part_of_a_part_keeps_its_index_and_types(frame):
    train = dfs.split(frame, {"train": 0.5, "test": 0.5})["train"]
    for result in [dfs.split(train, 3)[1], dfs.sample(train, 2)]:
        drawn = result.to_pandas()
        assert len(drawn) == 2
        assert_frame_equal(drawn, train.to_pandas().loc[drawn.index])


def test_a_registered_frame_stays_as_it_was():
    frame, session = pd.DataFrame({"x": [1, 2]}), dfs.Session()
    session.register("t", frame)
    frame.loc[0, "x"] = 9
    assert session.sql("SELECT * FROM t").to_pandas()["x"].tolist() == [1, 2]
