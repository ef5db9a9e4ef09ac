"""Options, errors, printing and the stream sampler."""

import itertools
from collections import Counter
from datetime import datetime, timedelta

import datafusion_sampling as dfs
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest


def column(result, name):
    return result.to_arrow()[name].to_pylist()


@pytest.mark.parametrize("frame_of", [pa.table, pd.DataFrame])
def test_weighted_pairs_have_their_exact_chances(frame_of):
    frame, runs = frame_of({"w": [1, 2, 5]}), 300
    draws = (dfs.sample(frame, 2, weight="w", seed=seed) for seed in range(runs))
    seen = Counter(tuple(sorted(column(drawn, "w"))) for drawn in draws)
    chi_square = 0
    for a, b in itertools.combinations([1, 2, 5], 2):
        expected = runs * a * b / 8 * (1 / (8 - a) + 1 / (8 - b))
        chi_square += (seen[a, b] - expected) ** 2 / expected
    assert chi_square < 13.8  # One in a thousand, with two degrees of freedom.


def test_a_sample_with_no_seed_is_fresh(events):
    assert column(dfs.sample(events, 20), "id") != column(dfs.sample(events, 20), "id")


def test_row_id_frees_a_sample_from_the_order(events):
    backwards = events.sort_by([("id", "descending")])
    first, second = (dfs.sample(table, 9, row_id="id") for table in [events, backwards])
    assert sorted(column(first, "id")) == sorted(column(second, "id"))


def test_a_column_can_give_each_stratums_size():
    table = pa.table({"g": ["a"] * 5 + ["b"] * 5, "n": [1] * 5 + [3] * 5})
    assert Counter(column(dfs.sample(table, "n", strata="g"), "g")) == {"a": 1, "b": 3}


def test_a_split_leaves_a_column_named_split_alone():
    parts = dfs.split(pa.table({"split": ["x", "x"]}), {"a": 0.5, "b": 0.5})
    assert [part.to_arrow().to_pylist() for part in parts.values()] == [[{"split": "x"}]] * 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda t: dfs.sample(t), "size or a fraction"),
        (lambda t: dfs.sample(t, 0.1), "fraction=0.1"),
        (lambda t: dfs.sample(t, -1), "-1"),
        (lambda t: dfs.sample(t, True), "an integer"),
        (lambda t: dfs.sample(t, fraction=-0.5), "-0.5"),
        (lambda t: dfs.sample(t, fraction=float("nan")), "a number"),
        (lambda t: dfs.sample(t, 1, weight="bytes * 2"), "source's columns: 'id'"),
        (lambda t: dfs.sample(t, 1, weight="country"), "weight"),
        (lambda t: dfs.sample(t, 1, where="nope > 1"), "nope"),
        (lambda t: dfs.sample(t, 1, where="true; SELECT 1"), "found: ;"),
        (lambda t: dfs.sample(t, 1, seed="7"), "seed"),
        (lambda t: dfs.sample(t, 1, columns=[]), "columns"),
        (lambda t: dfs.sample(t, 1, probability_column="id"), "no column has"),
        (lambda t: dfs.sample(42, 1), "a list of paths"),
        (lambda t: dfs.sample([], 1), "path"),
        (lambda t: dfs.sample(pl.Series([1]), 1), "not a table"),
        (lambda t: dfs.sample(pa.table({"w": [-1]}), 1, weight="w"), "-1"),
        (lambda t: dfs.sample(pl.DataFrame({"o": [object()]}), 1), "'o' is Object"),
        (lambda t: dfs.split(t, {"a": 0.5}), "add up"),
        (lambda t: dfs.split(t, [0.5, 0.5]), "number of folds"),
        (lambda t: dfs.sql("SELEC 1"), "SELEC"),
        (lambda t: dfs.sql("DELETE FROM t TABLESAMPLE (1 ROWS)", t=t), "part of Delete"),
        (lambda t: dfs.Session(memory_limit="lots"), "512m"),
        (lambda t: dfs.StreamSampler(5, time="at"), "both time and width"),
        (lambda t: dfs.StreamSampler(5, last_rows=0), "window"),
    ],
)
def test_a_bad_call_names_its_cause(events, call, cause):
    with pytest.raises(dfs.SamplingError, match=cause):
        call(events)


def test_a_session_keeps_its_tables_and_its_limit(events):
    session = dfs.Session(memory_limit="1m")
    session.register("t", events)
    session.sql("CREATE TABLE few AS SELECT * FROM t TABLESAMPLE (3 ROWS)")
    assert len(session.sql("SELECT * FROM few")) == 3
    with pytest.raises(dfs.SamplingError, match="(?i)resources exhausted"):
        session.sql("SELECT uniform_sample(value, 1000000) FROM range(1000000)")


@pytest.mark.parametrize("frame_of", [pa.table, pd.DataFrame])
def test_text_prints_as_text(frame_of):
    drawn = dfs.sample(frame_of({"<b>": ["<script>\x1b[2J"] * 30}), 25)
    assert "| <script>\\x1b[2J |" in repr(drawn)
    assert repr(drawn).endswith("25 rows, of which 20 are shown")
    assert drawn._repr_html_().count("&lt;script&gt;") == 20
    assert "<b>" not in drawn._repr_html_()


def test_a_stream_sampler_keeps_the_last_rows_of_any_librarys_frames():
    recent = dfs.StreamSampler(100, last_rows=3)
    recent.push(pd.DataFrame(columns=["n", "text"]))
    assert recent.sample().to_arrow().to_pydict() == {"n": [], "text": []}
    for first, frame_of in zip([0, 2, 4], [pa.table, pl.DataFrame, pd.DataFrame], strict=True):
        recent.push(frame_of({"n": [first, first + 1], "text": ["a", "b"]}))
    assert sorted(column(recent.sample(), "n")) == [3, 4, 5]
    with pytest.raises(dfs.SamplingError, match="column"):
        recent.push(pa.table({"other": [1]}))


def test_a_stream_samplers_clock_is_guarded():
    def at(*minutes):
        return pa.table({"at": [datetime(2026, 1, 1) + timedelta(minutes=m) for m in minutes]})

    recent = dfs.StreamSampler(9, time="at", width=timedelta(hours=1), max_step=timedelta(days=1))
    recent.push(at(0, 30, 70))
    for refused in [at(60), at(10**6), pa.concat_tables([at(80), at(75)])]:
        with pytest.raises(dfs.SamplingError):
            recent.push(refused)
    assert sorted(column(recent.sample(), "at")) == at(30, 70)["at"].to_pylist()
    recent.reset_clock()
    recent.push(at(5))
    assert len(recent.sample()) == 1
