"""Writing results and splits, and pickles."""

import os
import pickle
from datetime import timedelta
from pathlib import Path

import datafusion_sampling as dfs
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

PICKLES = Path(__file__).parent / "pickles"


def rows(table):
    return sorted(pa.table(table).to_pylist(), key=lambda row: row["id"])


def copy_of(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("source_of", [pa.table, pa.Table.to_pandas, pl.DataFrame])
@pytest.mark.parametrize(
    "name", ["a.parquet", "it's.csv", "a.json", "a.arrow", "a.tsv.gz", "a.jsonl.zst", "a.pq"]
)
def test_a_result_is_written_by_its_extension(events, tmp_path, source_of, name):
    drawn = dfs.sample(source_of(events), 20, columns=["id", "country"])
    assert drawn.columns == ["id", "country"]
    drawn.write(tmp_path / name)
    assert (tmp_path / name).is_file()
    assert rows(dfs.sample(tmp_path / name, 99)) == rows(drawn)


def test_a_file_has_the_results_order_and_even_no_rows(tmp_path):
    dfs.sql("SELECT * FROM range(200000) ORDER BY value DESC").write(tmp_path / "a.parquet")
    assert pq.read_table(tmp_path / "a.parquet")["value"].to_pylist() == [*range(200000)][::-1]
    dfs.sql("SELECT * FROM range(0)").write(tmp_path / "a.parquet")
    assert pq.read_table(tmp_path / "a.parquet").to_pydict() == {"value": []}


@pytest.mark.parametrize(("name", "cause"), [("a.xlsx", "xlsx"), (3, "local path")])
def test_a_bad_target_is_refused(events, tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dfs.SamplingError, match=cause):
        dfs.sample(events, 1).write(name)
    assert os.listdir() == []


def test_pandas_reads_back_what_was_written(tmp_path):
    frame = pd.DataFrame(
        {
            "big": pd.array([2**62 + 1, None, 3], dtype="Int64"),
            "month": pd.period_range("2026-01", periods=3, freq="M"),
            "size": pd.Categorical(["m", "l", "s"], categories=["s", "m", "l"], ordered=True),
        },
        index=pd.Index([7, 5, 9], name="id"),
    )
    dfs.sample(frame, 3).write(tmp_path / "a.parquet")
    for path in [tmp_path / "a.parquet", dfs.split(frame, 1, to=tmp_path / "out")[1]]:
        read = pd.read_parquet(path).loc[frame.index]
        assert_frame_equal(read.drop(columns="size"), frame.drop(columns="size"))
        assert (list(read["size"]), read["size"].cat.ordered) == (["m", "l", "s"], False)


@pytest.fixture
def path(events, tmp_path):
    pq.write_table(events, tmp_path / "events.parquet", row_group_size=100)
    return tmp_path / "events.parquet"


@pytest.mark.parametrize("kind", ["path", "table", "pandas", "reader"])
@pytest.mark.parametrize("options", [{}, {"columns": ["id"], "split_column": "part"}], ids=str)
def test_a_folder_gets_the_parts_that_memory_would(events, path, tmp_path, kind, options):
    def split(**more):
        source = {"path": path, "table": events, "pandas": events.to_pandas()}
        shares = {"train": 0.8, "test": 0.2, "none": 0}
        given = {"unit": "visitor", "where": "bytes > 0", "seed": 1, **options, **more}
        return dfs.split(source.get(kind, events.to_reader(64)), shares, **given)

    expected, folders = split(), split(to=tmp_path / "new" / "out")
    assert folders == {name: tmp_path / "new" / "out" / name for name in expected}
    assert sorted(os.listdir(tmp_path / "new" / "out")) == ["none", "test", "train"]
    for name, folder in folders.items():
        assert pq.read_table(folder).column_names == expected[name].columns
        assert rows(pq.read_table(folder)) == rows(dfs.sample(folder, 1000)) == rows(expected[name])


def test_a_parts_name_stays_inside_the_folder(events, tmp_path):
    names = ["../up", "..", "a\nb", "a=b", "a%3Db", "*", "it's größe", "_x"]
    folders = dfs.split(events, dict.fromkeys(names, 1 / 8), to=tmp_path / "out")
    assert list(folders) == names and os.listdir(tmp_path) == ["out"]
    assert sorted(folders.values()) == sorted((tmp_path / "out").iterdir())
    assert [dfs.sample(folder, 999).to_arrow().shape for folder in folders.values()] == [
        (125, 4)
    ] * 8


def test_a_folder_that_holds_data_is_refused(events, path, tmp_path):
    for target, cause in [(tmp_path, "holds .*events.parquet"), (path, "is a file")]:
        with pytest.raises(dfs.SamplingError, match=cause):
            dfs.split(events, 2, to=target)
    assert os.listdir(tmp_path) == ["events.parquet"]


def test_a_failed_split_leaves_nothing(events, tmp_path):
    with pytest.raises(dfs.SamplingError, match="strata"):
        dfs.split(events, 2, unit="visitor", strata="country", to=tmp_path / "out")
    assert os.listdir(tmp_path) == []


def test_a_split_to_a_folder_holds_few_rows_and_few_files(python, tmp_path):
    process = python(
        """
        import resource, sys
        import datafusion_sampling as dfs, pyarrow as pa
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))
        print(len(dfs.split(pa.table({"id": range(300)}), 150, to=sys.argv[1] + "/many")))
        peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        before, texts = peak(), [f"{row:01000}" for row in range(1000)]
        batches = (pa.record_batch({"text": texts}) for _ in range(600))
        stream = pa.RecordBatchReader.from_batches(pa.schema({"text": pa.string()}), batches)
        dfs.split(stream, 2, to=sys.argv[1] + "/large")
        print((peak() - before) >> (20 if sys.platform == "darwin" else 10))
        """,
        tmp_path,
    )
    folds, mebibytes = map(int, process.communicate(timeout=120)[0].split())
    assert folds == 150 and mebibytes < 300
    assert pq.ParquetDataset(tmp_path / "large" / "1").read([]).num_rows == 300_000


def test_a_result_does_not_follow_its_source():
    for source_of in [lambda x: pd.DataFrame({"x": x}, copy=False), lambda x: pa.table({"x": x})]:
        values, session = np.arange(3), dfs.Session()
        session.register("t", source_of(values))
        session.sql("CREATE TABLE kept AS SELECT * FROM t")
        results = [
            dfs.sql("SELECT * FROM t", t=source_of(values)),
            dfs.sample(source_of(values), fraction=1),
        ]
        values[:] = 9
        for result in [*results, session.sql("SELECT * FROM kept")]:
            assert sorted(result.to_arrow()["x"].to_pylist()) == [0, 1, 2]


@pytest.mark.parametrize("source_of", [pa.table, pa.Table.to_pandas, pl.DataFrame])
@pytest.mark.parametrize("size", [0, 20])
def test_a_result_pickles(events, source_of, size):
    drawn = dfs.sample(source_of(events), size)
    assert copy_of(drawn).to_arrow() == drawn.to_arrow()
    assert_frame_equal(copy_of(drawn).to_pandas(), drawn.to_pandas())


def test_a_pickle_holds_only_its_own_rows():
    frame = pl.DataFrame({"text": [f"{row:0100}" for row in range(20_000)]})
    frame = frame.with_columns(pair=pl.concat_list("text", "text"))
    few = dfs.sql("SELECT * FROM t LIMIT 2 OFFSET 5", t=frame)
    assert len(pickle.dumps(few)) < 5000
    assert copy_of(few).to_polars().equals(frame[5:7])


@pytest.mark.parametrize(
    "options",
    [{}, {"last_rows": 300}, {"time": "id", "width": 300, "with_replacement": True}],
    ids=str,
)
def test_a_pickled_sampler_carries_on_exactly(events, options):
    steady, resumed = (dfs.StreamSampler(9, seed=5, **options) for _ in "ab")
    for batch in events.to_batches(250):
        resumed = copy_of(resumed)
        for sampler in [steady, resumed]:
            sampler.push(batch)
        assert copy_of(resumed).sample().to_arrow() == steady.sample().to_arrow()
    assert len(steady.sample()) == 9


def test_pickles_of_version_1_open():
    result, sampler = pickle.loads((PICKLES / "v1.pickle").read_bytes())
    assert result.to_arrow().to_pylist() == [{"id": 1, "text": "a"}]
    sampler.push(pa.table({"at": pa.array([5400], pa.timestamp("s"))}))
    hours = (at.hour + at.minute / 60 for at in sampler.sample().to_arrow()["at"].to_pylist())
    assert sorted(hours) == [1, 1.5]


def test_a_later_or_damaged_pickle_is_refused(events):
    for value in [dfs.sample(events, 1), dfs.StreamSampler(1, time="at", width=timedelta(1))]:
        with pytest.raises(dfs.SamplingError, match="version 2.*Upgrade"):
            value.__setstate__({**value.__getstate__(), "version": 2})
    state = (drawn := dfs.sample(events, 9)).__getstate__()
    with pytest.raises(dfs.SamplingError, match="damaged"):
        drawn.__setstate__({**state, "rows": state["rows"][:-99]})


@pytest.mark.parametrize("name", ["run[1].csv", "out[1]/a.csv", "what?.parquet"])
def test_a_target_is_no_glob(tmp_path, name):
    dfs.sql("SELECT 1 AS a").write(tmp_path / name)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [tmp_path / name]


def test_the_categories_of_polars_are_written(tmp_path):
    frame = pl.DataFrame({"c": pl.Series(list("abc"), dtype=pl.Categorical)})
    dfs.sample(frame, 3).write(tmp_path / "a.parquet")
    for path in [tmp_path / "a.parquet", dfs.split(frame, 1, to=tmp_path / "out")[1]]:
        assert sorted(pq.read_table(path)["c"].to_pylist()) == list("abc")


def test_sql_stores_ordered_categories_and_claims_no_false_order(tmp_path):
    sizes = pd.Categorical(["m", "l", "s"], categories=["s", "m", "l"], ordered=True)
    pd.DataFrame({"c": sizes}).to_parquet(tmp_path / "a.parquet")
    session, drawn = dfs.Session(), f"SELECT * FROM '{tmp_path}/a.parquet' TABLESAMPLE (9 ROWS)"
    stored = session.sql(f"CREATE TABLE t AS {drawn}; SELECT * FROM t").to_pandas()
    assert stored["c"].dtype == sizes.dtype
    session.sql(f"COPY ({drawn}) TO '{tmp_path}/b.parquet'")
    assert not pq.read_schema(tmp_path / "b.parquet").field("c").type.ordered


def test_ordered_categories_keep_their_order_beside_a_list(tmp_path):
    sizes = pd.Categorical(["m", "l", "s"], categories=["s", "m", "l"], ordered=True)
    pd.DataFrame({"c": sizes, "tags": [[1], [], [2, 3]]}).to_parquet(tmp_path / "a.parquet")
    assert dfs.sample(tmp_path / "a.parquet", 3).to_pandas()["c"].dtype == sizes.dtype
    grouped = f"SELECT c, uniform_sample(tags, 1) FROM '{tmp_path}/a.parquet' GROUP BY c"
    assert dfs.Session().sql(grouped).to_arrow().schema.field("c").type.ordered


def test_a_period_never_becomes_a_count(tmp_path):
    months = pd.period_range("2020-01", periods=2, freq="M", name="at")
    for index in [months, pd.interval_range(0, 2), pd.MultiIndex.from_arrays([months, [5, 6]])]:
        frame = pd.DataFrame({"n": [1, 2]}, index=index)
        frame.to_parquet(tmp_path / "a.parquet")
        assert_frame_equal(dfs.sample(tmp_path / "a.parquet", 2).to_pandas().sort_index(), frame)
    months.to_frame(index=False).to_parquet(tmp_path / "a.parquet")
    for source in [months.to_frame(index=False), tmp_path / "a.parquet"]:
        dfs.sample(source, 2).write(tmp_path / "a.csv")
        assert sorted((tmp_path / "a.csv").read_text().split()) == ["2020-01", "2020-02", "at"]
    months.asfreq("D").to_frame(index=False).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(dfs.SamplingError, match="has periods of"):
        dfs.sample(tmp_path / "*.parquet", 2)


def test_a_recorded_type_that_no_longer_fits_is_dropped():
    table = pa.table(pd.DataFrame({"k": pd.array([1, 2], "Int64")}))
    halves = table.set_column(0, "k", pa.array([0.5, 1.5]))
    assert sorted(dfs.sample(halves, 2).to_pandas()["k"]) == [0.5, 1.5]


def test_a_batch_with_a_known_name_in_another_place_is_refused():
    batches = [pa.record_batch({"a": [1], "b": [2]}), pa.record_batch({"b": [20], "z": [10]})]
    with pytest.raises(dfs.SamplingError, match="a batch has the columns"):
        dfs.sample(pa.RecordBatchReader.from_batches(batches[0].schema, batches), 2)
