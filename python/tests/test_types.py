"""Values, types, categories and indexes come back as they were in a file or an Arrow table."""

import pickle

import datafusion_sampling as dfs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

SIZES = pd.CategoricalDtype(["xs", "s", "m", "l"], ordered=True)


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "id": range(60),
            "size": pd.Series(["m", "l", "s", None] * 15, dtype=SIZES),
            "kind": pd.Categorical(["b", "c"] * 30, categories=["c", "a", "b"]),
            "big": pd.array([2**62 + 1, None, 3] * 20, dtype="Int64"),
            "flag": pd.array([True, None] * 30, dtype="boolean"),
            "month": pd.period_range("2026-01", periods=60, freq="M"),
            "at": pd.date_range("2026-03-28", periods=60, freq="6h", tz="Europe/Berlin"),
        }
    )


@pytest.fixture(params=["path", "table", "reader"])
def source_of(request, tmp_path):
    def source_of(frame):
        if request.param == "path":
            frame.to_parquet(tmp_path / "frame.parquet", row_group_size=25)
            return tmp_path / "frame.parquet"
        table = pa.Table.from_pandas(frame)
        return table if request.param == "table" else table.to_reader(25)

    return source_of


DRAWS = {
    "size": lambda source: dfs.sample(source, 3, seed=1),
    "none": lambda source: dfs.sample(source, 3, where="id < 0"),
    "weight": lambda source: dfs.sample(source, 20, weight="id"),
    "strata": lambda source: dfs.sample(source, 2, strata="size"),
    "replacement": lambda source: dfs.sample(source, 60, with_replacement=True),
    "split": lambda source: dfs.split(source, 2)[1],
    "twice": lambda source: dfs.sample(dfs.sample(source, 30, weight="id"), 9),
    "pickle": lambda source: pickle.loads(pickle.dumps(dfs.sample(source, 9))),
    "sql": lambda source: dfs.sql("SELECT * FROM t ORDER BY id DESC", t=source),
}


@pytest.mark.parametrize("draw", DRAWS)
def test_a_frame_that_pandas_stored_comes_back(frame, source_of, draw):
    frame.index = pd.Index([f"r{row}" for row in range(60)])
    drawn = DRAWS[draw](source_of(frame)).to_pandas()
    assert_frame_equal(drawn, frame.iloc[drawn["id"]], check_index_type=draw != "none")
    assert len(drawn) > 0 or draw == "none"


@pytest.mark.parametrize("source_of", ["path", "table"], indirect=True)
@pytest.mark.parametrize("draw", ["size", "weight", "replacement", "split", "twice", "pickle"])
@pytest.mark.parametrize("index", [pd.RangeIndex(220, 100, -2), pd.RangeIndex(60, name="row")])
def test_a_range_labels_its_own_rows(frame, source_of, draw, index):
    frame.index = index
    result = DRAWS[draw](source_of(frame))
    assert result.columns == result.to_arrow().column_names == list(frame.columns)
    assert_frame_equal(result.to_pandas(), frame.iloc[result.to_pandas()["id"]])


def test_labelling_a_file_keeps_its_seeded_rows(frame, tmp_path):
    frame.set_index(pd.RangeIndex(100, 160)).to_parquet(tmp_path / "a.parquet", row_group_size=9)
    for options in [{}, {"weight": "id"}, {"strata": "kind"}]:
        given = "".join(f", {option} => {column}" for option, column in options.items())
        expected = dfs.sql(
            f"SELECT id FROM sample_rows('{tmp_path}/a.parquet', 5, seed => 1{given})"
        )
        drawn = dfs.sample(tmp_path / "a.parquet", 5, seed=1, **options)
        assert sorted(drawn.to_pandas()["id"]) == sorted(expected.to_pandas()["id"])


def test_a_range_that_is_lost_warns(tmp_path):
    pd.DataFrame({"x": 0}, index=pd.RangeIndex(5, 1_000_006)).to_parquet(tmp_path / "a.parquet")
    drawn = dfs.sample(tmp_path / "a.parquet", 2)
    with pytest.warns(dfs.PathWarning, match="index=True"):
        assert list(drawn.to_pandas().index) == [0, 1]


def test_sql_never_puts_a_range_on_other_rows():
    table = pa.Table.from_pandas(pd.DataFrame({"x": [1, 2]}, index=pd.RangeIndex(100, 102)))
    result = dfs.sql("SELECT * FROM t ORDER BY x DESC", t=table)
    for frame in [result.to_pandas(), result.to_arrow().to_pandas()]:
        assert frame["x"].to_dict() == {0: 2, 1: 1}


def test_chosen_columns_keep_the_index(frame, source_of):
    frame = frame.set_index(["at", "kind"])
    result = dfs.sample(source_of(frame), 5, columns=["big", "id"], probability_column="p")
    drawn = result.to_pandas()
    assert result.columns == list(drawn.columns) == ["big", "id", "p"]
    assert_frame_equal(drawn[["big", "id"]], frame[["big", "id"]].iloc[drawn["id"]])


def test_sql_types_follow_the_column_and_not_its_name(frame, source_of):
    query = "SELECT big AS n, id / 2.0 AS big, size AS kind, kind AS size FROM t WHERE id = 1"
    drawn = dfs.sql(query, t=source_of(frame)).to_pandas()
    assert list(drawn.dtypes) == ["Int64", "float64", SIZES, frame["kind"].dtype]
    assert drawn["big"].tolist() == [0.5]


def test_a_query_of_some_columns_of_a_file_gives_columns(frame, tmp_path):
    frame.set_index("at").to_parquet(tmp_path / "a.parquet")
    drawn = dfs.sql(f"SELECT at, id FROM '{tmp_path}/a.parquet'").to_pandas()
    assert list(drawn.columns) == ["at", "id"]


def test_integer_labels_come_back_where_they_can(source_of):
    frame = pd.DataFrame(np.ones((4, 2)))
    assert list(dfs.sample(source_of(frame), 2).to_pandas().columns) == [0, 1]
    added = dfs.sample(source_of(frame), 2, probability_column="p")
    assert list(added.to_pandas().columns) == ["0", "1", "p"]


def test_an_integer_is_never_rounded_to_a_float():
    table = pa.table({"big": [2**62 + 1, None], "small": [1, None]})
    drawn = dfs.sql("SELECT * FROM t", t=table).to_pandas()
    assert (list(drawn.dtypes), drawn["big"][0]) == (["Int64", "float64"], 2**62 + 1)


def sizes(categories, keys):
    return pa.table({"size": pa.DictionaryArray.from_arrays(keys, categories, ordered=True)})


def test_an_order_lasts_through_a_table_and_a_sampler():
    table = sizes(["s", "m", "l"], [1, 2, 0] * 9)
    session, sampler = dfs.Session(), dfs.StreamSampler(2)
    session.register("t", table)
    session.sql("CREATE TABLE few AS SELECT * FROM sample_rows(t, 2, row_id => size)")
    sampler.push(table)
    copy = pickle.loads(pickle.dumps(sampler))
    for result in [session.sql("SELECT * FROM few"), sampler.sample(), copy.sample()]:
        assert result.to_pandas()["size"].dtype == pd.CategoricalDtype(["s", "m", "l"], True)


@pytest.mark.parametrize(("second", "is_ordered"), [(["s", "m", "l"], True), (["l", "s"], False)])
def test_files_keep_an_order_only_if_they_agree(tmp_path, second, is_ordered):
    pq.write_table(sizes(["s", "l"], [1, 0]), tmp_path / "a.parquet")
    pq.write_table(sizes(second, [1, 0]), tmp_path / "b.parquet")
    drawn = dfs.sample(tmp_path, 4).to_pandas()["size"]
    assert sorted(drawn) == sorted(["s", "l", *second[:2]])
    assert drawn.cat.ordered == is_ordered
    assert not is_ordered or list(drawn.cat.categories) == second


def test_a_dictionary_with_nulls_reaches_pandas():
    table = pa.table({"w": [1, 1, 1], "kind": pa.array(["a", None, "b"]).dictionary_encode()})
    kinds = dfs.sample(table, 3, weight="w").to_pandas()["kind"]
    assert (sorted(kinds.dropna()), kinds.isna().sum()) == (["a", "b"], 1)


def test_an_order_that_is_not_kept_is_not_claimed():
    column = sizes(["s", "m", "l"], [1, 2, 0])["size"].chunk(0)
    table = pa.table({"item": pa.StructArray.from_arrays([column], ["size"])})
    assert not dfs.sample(table, 2).to_arrow().schema.field("item").type.field("size").type.ordered


def nested():
    inner = pa.array([None if k == 4 else {"a": {"b": k}} for k in range(12)])
    return {
        "struct": inner,
        "deep": pa.StructArray.from_arrays([inner[2:]], ["x"]),
        "fixed list": pa.FixedSizeListArray.from_arrays(inner, 2),
        "list": pa.ListArray.from_arrays([0, 1, 3, 3, 7], inner[3:]),
        "union": pa.UnionArray.from_sparse(
            pa.array([0, 1] * 6, pa.int8()), [inner, pa.array(range(12))]
        ),
    }


@pytest.mark.parametrize("kind", nested())
@pytest.mark.parametrize("wrap", [pa.table, pa.Table.to_reader])
def test_a_slice_of_nested_values_keeps_them(kind, wrap):
    column = nested()[kind]
    table = pa.table({"id": range(len(column)), "x": column}).slice(1, 3)
    drawn = dfs.sql("SELECT * FROM t", t=wrap(table)).to_arrow()
    assert sorted(drawn.to_pylist(), key=lambda row: row["id"]) == table.to_pylist()


def test_nested_structs_that_pyarrow_read_in_slices(tmp_path):
    ids = pa.array(np.arange(300_000))
    inner = pa.StructArray.from_arrays([pa.StructArray.from_arrays([ids], ["b"])], ["a"])
    pq.write_table(pa.table({"id": ids, "x": inner}), tmp_path / "a.parquet")
    drawn = dfs.sample(pq.read_table(tmp_path / "a.parquet"), 99).to_arrow().to_pylist()
    assert [row["x"]["a"]["b"] - row["id"] for row in drawn] == [0] * 99
