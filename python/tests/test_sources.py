"""Every kind of source in, and every library out."""

import datafusion
import datafusion_sampling as dfs
import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from support import ids


class BareStream:
    def __init__(self, source):
        self.source = source

    def __arrow_c_stream__(self, requested_schema=None):
        return self.source.__arrow_c_stream__()


def reader_of(table, rows=64):
    return pa.RecordBatchReader.from_batches(table.schema, table.to_batches(rows))


def datafusion_frame(table):
    config = datafusion.SessionConfig().with_target_partitions(1)
    batch = table.to_batches() or [pa.RecordBatch.from_pylist([], table.schema)]
    return datafusion.SessionContext(config).create_dataframe([batch])


SOURCES = {
    "table": lambda table: table,
    "reader": reader_of,
    "dataset": pyarrow.dataset.dataset,
    "scanner": lambda table: pyarrow.dataset.dataset(table).scanner(),
    "pandas": lambda table: table.to_pandas(),
    "polars": pl.DataFrame,
    "polars lazy": lambda table: pl.DataFrame(table).lazy(),
    "duckdb": duckdb.from_arrow,
    "datafusion": datafusion_frame,
    "bare": BareStream,
    "result": lambda table: dfs.sql("SELECT * FROM t", t=table),
}


@pytest.fixture(params=SOURCES)
def source_of(request):
    return SOURCES[request.param]


@pytest.mark.parametrize(
    "options",
    [
        {"size": 9},
        {"size": 9, "where": "country = 'jp' AND id > 100", "weight": "bytes"},
        {"size": 2, "strata": "country", "columns": ["id"]},
        {"size": 3, "unit": "visitor"},
        {"fraction": 0.02},
        {"fraction": 0.02, "strata": ["country"]},
        {"size": 9, "with_replacement": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", SOURCES)
def test_a_seed_gives_the_same_rows_from_all_frames_and_from_all_streams(kind, events, options):
    is_held = kind in ["table", "pandas", "polars", "result"]
    alike = pa.Table.from_batches(events.to_batches(7)) if is_held else reader_of(events, 7)
    expected = ids(dfs.sample(alike, seed=3, **options))
    assert expected
    assert ids(dfs.sample(SOURCES[kind](events), seed=3, **options)) == expected


def test_a_split_has_every_row_once(source_of, events):
    parts = dfs.split(source_of(events), {"train": 0.8, "it's": 0.2}, unit="visitor", seed=1)
    assert {name: len(part) for name, part in parts.items()} == {"train": 800, "it's": 200}
    assert sorted(ids(parts["train"]) + ids(parts["it's"])) == list(range(1000))
    assert parts["train"].to_arrow().column_names == events.column_names


def test_a_query_can_read_a_source_twice(source_of, events):
    joined = dfs.sql("SELECT a.id FROM t a JOIN t b USING (id)", t=source_of(events))
    assert ids(joined) == list(range(1000))


def test_an_empty_source_keeps_its_columns(source_of, events):
    empty = events.schema.empty_table()
    for options in [{"size": 5}, {"size": 5, "weight": "bytes"}, {"fraction": 0.5}]:
        drawn = dfs.sample(source_of(empty), **options)
        assert len(drawn) == 0
        assert list(drawn.to_pandas().columns) == drawn.to_polars().columns == events.column_names
    assert [len(fold) for fold in dfs.split(source_of(empty), 2).values()] == [0, 0]


@pytest.mark.parametrize("name", ["Price", "a b", "a.b", 'say "hi"', "select", "1); --", "größe"])
def test_a_name_is_never_sql(source_of, name):
    table = pa.table({"id": [1, 2, 3], name: [0, 5, 0]})
    drawn = dfs.sample(source_of(table), 3, weight=name, strata=name, columns=[name, "id"])
    assert drawn.to_arrow().to_pylist() == [{name: 5, "id": 2}]


def test_every_export_has_the_same_rows(events):
    drawn = dfs.sample(events, 50)
    rows = drawn.to_arrow().to_pylist()
    assert len(rows) == len(drawn) == 50
    assert drawn.to_pandas().to_dict("records") == rows
    assert drawn.to_polars().to_dicts() == rows
    assert duckdb.sql("SELECT * FROM drawn").fetchall() == [tuple(row.values()) for row in rows]
    assert datafusion.SessionContext().from_arrow(drawn).to_pylist() == rows


def test_polars_types_come_back():
    frame = pl.DataFrame(
        {"kind": ["a", "b"], "level": ["hi", "lo"], "tags": [["x"], []], "none": [None, None]},
        schema_overrides={"kind": pl.Categorical, "level": pl.Enum(["lo", "hi"])},
    ).with_columns(at=pl.datetime(2026, 1, 1, time_zone="Asia/Tokyo"))
    drawn = dfs.sample(frame, 1, strata="kind").to_polars().sort("level", descending=True)
    assert drawn.schema == frame.schema
    assert drawn.to_dicts() == frame.to_dicts()


@pytest.mark.parametrize("wrap", [lambda reader: reader, BareStream])
def test_a_used_stream_is_an_error(events, wrap):
    stream = wrap(reader_of(events))
    assert len(dfs.sample(stream, 5)) == 5
    with pytest.raises(dfs.SamplingError, match="read already"):
        dfs.sample(stream, 5)


def test_a_half_read_stream_is_an_error(events):
    session = dfs.Session()
    session.register("t", reader_of(events, 1))
    assert len(session.sql("SELECT * FROM t LIMIT 1")) == 1
    with pytest.raises(dfs.SamplingError, match="read already"):
        session.sql("SELECT count(*) FROM t")


@pytest.mark.parametrize("kind", sorted(set(SOURCES) - {"reader"}))
def test_a_registered_source_serves_many_queries(events, kind):
    session = dfs.Session()
    session.register("Events", SOURCES[kind](events))
    assert [len(session.sql("SELECT * FROM Events TABLESAMPLE (7 ROWS)")) for _ in "ab"] == [7, 7]


def test_a_stream_is_not_collected():
    held = []

    def batches():
        for _ in range(200):
            held.append(pa.total_allocated_bytes())
            yield pa.record_batch({"id": pa.repeat(1, 100_000)})

    stream = pa.RecordBatchReader.from_batches(pa.schema({"id": pa.int64()}), batches())
    assert len(dfs.sample(stream, 10)) == 10
    assert max(held) - held[0] < 20 * 800_000


def test_a_source_that_fails_says_why(events):
    def batches():
        yield from events.to_batches()
        raise OSError("the disk is on fire")

    with pytest.raises(dfs.SamplingError, match="the disk is on fire"):
        dfs.sample(pa.RecordBatchReader.from_batches(events.schema, batches()), 5)
