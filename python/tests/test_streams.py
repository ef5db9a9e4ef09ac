"""Streams that change, fail or have no fixed order."""

import datafusion
import datafusion_sampling as dfs
import duckdb
import polars as pl
import pyarrow as pa
import pytest


def stream_of(*columns):
    batches = [pa.RecordBatch.from_pydict(batch) for batch in columns]
    return pa.RecordBatchReader.from_batches(batches[0].schema, batches)


@pytest.mark.parametrize(
    "read", [lambda s: dfs.sample(s, 9), lambda s: dfs.split(s, 2), dfs.StreamSampler(9).push]
)
@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"x": [1.5]}, "'x' as Float64, but its stream has it as Int64"),
        ({"x": ["a"]}, "'x' as Utf8"),
        ({"x": [1], "y": [2]}, r'columns \["x", "y"\], but its stream has \["x"\]'),
    ],
)
def test_a_batch_of_another_type_is_refused(read, second, cause):
    with pytest.raises(dfs.SamplingError, match=cause):
        read(stream_of({"x": [1]}, second))


def test_a_batch_that_means_the_same_is_taken():
    second = {"text": pa.array(["b"], pa.large_string()), "x": [None]}
    drawn = dfs.sql("SELECT * FROM t", t=stream_of({"x": [1], "text": ["a"]}, second))
    assert drawn.to_arrow().to_pydict() == {"x": [1, None], "text": ["a", "b"]}


def test_a_lazy_frame_that_fails_midway_gives_no_rows():
    frames = [pl.LazyFrame({"x": ["1"] * 200_000}), pl.LazyFrame({"x": ["one"]})]
    with pytest.raises(dfs.SamplingError, match="conversion from"):
        dfs.sample(pl.concat(frames).select(pl.col("x").cast(pl.Int64)), 5)


def test_a_panic_of_another_library_is_a_plain_error():
    class Panicking:
        def __arrow_c_stream__(self, requested_schema=None):
            raise pl.exceptions.PanicException("not implemented")

    with pytest.raises(dfs.SamplingError, match="not implemented"):
        dfs.sample(Panicking(), 1)


def in_datafusion(table, query):
    context = datafusion.SessionContext(datafusion.SessionConfig().with_target_partitions(4))
    context.register_record_batches("t", [[batch] for batch in table.to_batches(500)])
    return context.sql(query)


def lazy(table):
    return pl.DataFrame(table).lazy()


IN_ANY_ORDER = duckdb.connect(config={"preserve_insertion_order": False})
GROUPS = "SELECT id, count(*) AS n FROM t GROUP BY id"
UNORDERED = {
    "groups": lambda table: lazy(table).group_by("id").len(),
    "ties": lambda table: lazy(table).group_by("id").len().sort("len"),
    "unique": lambda table: lazy(table).select(pl.col("id").unique()),
    "join": lambda table: lazy(table).join(lazy(table), on="id"),
    "duckdb": lambda table: duckdb.from_arrow(table).query("t", GROUPS),
    "setting": IN_ANY_ORDER.from_arrow,
    "datafusion": lambda table: in_datafusion(table, GROUPS),
}


@pytest.mark.parametrize("kind", UNORDERED)
def test_a_seed_warns_where_the_order_is_not_known(events, kind):
    source = UNORDERED[kind](events)
    for draw in [
        lambda: dfs.sample(source, 5, seed=1),
        lambda: dfs.split(source, 200, seed=1)[1],
        lambda: dfs.sql("SELECT * FROM t TABLESAMPLE (5 ROWS) REPEATABLE (1)", t=source),
    ]:
        with pytest.warns(dfs.OrderWarning, match="row_id") as caught:
            assert len(draw()) == 5
        assert [warning.filename for warning in caught] == [__file__]
    assert len(dfs.sample(source, 5)) == 5
    for options in [{"row_id": "id"}, {"unit": "id"}]:
        drawn = (dfs.split(table, 9, seed=1, **options)[1] for table in [source, events])
        first, second = (sorted(part.to_arrow()["id"].to_pylist()) for part in drawn)
        assert first == second


@pytest.mark.parametrize(
    "query",
    [
        lambda table: (
            lazy(table).filter(pl.col("id") > 5).with_columns(x=pl.col("id") * 2).head(99)
        ),
        lambda table: lazy(table).group_by("id", "country").len().sort("country", "id"),
        lambda table: duckdb.from_arrow(table).filter("id > 5").project("id + 1"),
    ],
)
def test_a_seed_repeats_in_silence_where_it_is(events, query):
    first, second = (dfs.sample(query(events), 5, seed=1).to_arrow().to_pylist() for _ in "ab")
    assert len(first) == 5 and sorted(first, key=str) == sorted(second, key=str)
