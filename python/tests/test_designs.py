"""Totals, budgets, shuffles, amounts by stratum, parts by count and the design column."""

import datetime as dt
import pickle
from collections import Counter
from decimal import Decimal

import datafusion_sampling as dfs
import datasets
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal


def written(table, folder):
    pq.write_table(table, folder / "source.parquet", row_group_size=300)
    return folder / "source.parquet"


def reordered_dataset(table, _):
    return datasets.Dataset(table[::-1]).select(range(len(table) - 1, -1, -1))


SOURCES = {
    "table": lambda table, _: table,
    "path": written,
    "pandas": lambda table, _: table.to_pandas(),
    "polars": lambda table, _: pl.DataFrame(table),
    "polars lazy": lambda table, _: pl.DataFrame(table).lazy(),
    "duckdb": lambda table, _: duckdb.from_arrow(table),
    "reader": lambda table, _: table.to_reader(64),
    "dataset": reordered_dataset,
}


@pytest.fixture(params=SOURCES)
def source_of(request, tmp_path):
    return lambda table: SOURCES[request.param](table, tmp_path)


def column(result, name):
    return result.to_arrow()[name].to_pylist()


def counts(result, name):
    return Counter(column(result, name))


def in_sql(function, arguments, table):
    return dfs.sql(f"SELECT * FROM {function}(t, {arguments})", t=table)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"total": 10, "strata": "country"}, "total => 10, strata => country"),
        ({"fraction": 2.5}, "fraction => 2.5"),
        ({"budget": 40, "cost": "bytes"}, "budget => 40, cost => bytes"),
        (
            {"size": 9, "weight": "bytes", "proportional": True},
            "9, weight => bytes, proportional => true",
        ),
        (
            {"fraction": {"de": 1.5, "fr": 0.1, "jp": 0.1, "us": 0.1}, "strata": "country"},
            "fraction => CASE country WHEN 'de' THEN 1.5 ELSE 0.1 END, strata => country",
        ),
    ],
    ids=["total", "copies", "budget", "proportional", "dict"],
)
def test_every_source_gives_sqls_rows_in_sqls_order(source_of, events, options, arguments):
    drawn = dfs.sample(source_of(events), **options, shuffle=True, row_id="id", seed=4)
    expected = in_sql(
        "sample_rows", f"{arguments}, shuffle => true, row_id => id, seed => 4", events
    )
    assert drawn.to_arrow().to_pylist() == expected.to_arrow().to_pylist()
    assert column(drawn, "id") != sorted(column(drawn, "id"))


def test_a_total_is_exact_where_strata_would_round_alone():
    table = pa.table({"label": list(range(25)) * 4})
    for seed in range(5):
        drawn = counts(dfs.sample(table, total=30, strata="label", seed=seed), "label")
        assert Counter(drawn.values()) == {1: 20, 2: 5}


def test_costs_can_be_an_array(events):
    costs, frame = np.array(events["bytes"]), events.select(["id"]).to_pandas()
    drawn = dfs.sample(frame, budget=100, cost=costs, seed=1)
    assert drawn.columns == ["id"]
    assert 100 - costs.max() < costs[column(drawn, "id")].sum() <= 100


@pytest.mark.parametrize("shuffle", [False, True])
def test_copies_of_a_pandas_frame_keep_their_labels_and_types(shuffle):
    frame = pd.DataFrame(
        {"month": pd.period_range("2026-01", periods=40, freq="M"), "any": [{}, 1] * 20},
        index=range(100, 140),
    )
    drawn = dfs.sample(frame, fraction=2.5, shuffle=shuffle, seed=1).to_pandas()
    assert Counter(Counter(drawn.index).values()) == {2: 20, 3: 20}
    assert drawn.index.is_monotonic_increasing != shuffle
    assert_frame_equal(drawn, frame.loc[drawn.index])


@pytest.mark.parametrize("source_of", ["pandas", "table", "path"], indirect=True)
@pytest.mark.parametrize("shuffle", [False, True])
def test_added_columns_and_labels_stay_with_their_rows(source_of, shuffle):
    frame = pd.DataFrame({"id": range(50), "g": [0] * 10 + [1] * 40}, index=range(100, 150))
    options = {"probability_column": "p", "design_column": "d", "shuffle": shuffle, "seed": 1}
    drawn = dfs.sample(source_of(pa.table(frame)), 5, strata="g", **options).to_pandas()
    assert list(drawn.columns) == ["id", "g", "p", "d"]
    assert list(drawn.index) == list(drawn["id"] + 100)
    assert list(drawn["p"]) == [[0.5, 0.125][g] for g in drawn["g"]]
    assert [design["probability"] for design in drawn["d"]] == list(drawn["p"])


def test_a_shuffle_reaches_files_and_pickles(source_of, events, tmp_path):
    drawn = dfs.sample(source_of(events), fraction=1, shuffle=True, seed=1)
    order = column(drawn, "id")
    assert order != sorted(order) == list(range(1000))
    drawn.write(tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet")["id"].to_pylist() == order
    assert list(pickle.loads(pickle.dumps(drawn)).to_pandas()["id"]) == order


def test_parts_by_count_are_exact_and_shuffled_in_files_too(source_of, tmp_path):
    # More rows than a batch, so that the order has to survive several of them.
    table = pa.table({"id": range(20_000), "label": [0, 0, 0, 1] * 5000})
    asked = {"valid": 100, "train": None, "it's": np.int64(40)}
    options = {"strata": "label", "shuffle": True, "row_id": "id"}
    parts = dfs.split(source_of(table), asked, **options)
    assert [(name, counts(part, "label")) for name, part in parts.items()] == [
        ("valid", {0: 75, 1: 25}),
        ("train", {0: 14_895, 1: 4965}),
        ("it's", {0: 30, 1: 10}),
    ]
    for name, folder in dfs.split(source_of(table), asked, **options, to=tmp_path / "to").items():
        order = column(parts[name], "id")
        assert order != sorted(order)
        assert pq.read_table(folder)["id"].to_pylist() == order


def test_whole_numbers_without_a_rest_are_still_shares(events):
    assert [len(part) for part in dfs.split(events, {"a": 1, "b": 0}).values()] == [1000, 0]


def test_a_balanced_split_takes_units_that_lie_in_several_strata(source_of, events):
    options = {"strata": "country", "unit": "visitor", "seed": 1}
    folds = dfs.split(source_of(events), 5, balanced=True, **options).values()
    assert sum(len(counts(fold, "visitor")) for fold in folds) == 100
    assert all(44 <= n <= 56 for fold in folds for n in counts(fold, "country").values())


def estimates(rows):
    query = "SELECT estimate_sum(bytes, d) AS bytes, estimate_count(d) AS count FROM t"
    [row] = dfs.sql(query, t=rows).to_arrow().to_pylist()
    return [row[name][field] for name in row for field in ["estimate", "standard_error"]]


@pytest.mark.parametrize(
    "options",
    [{}, {"strata": "country"}, {"unit": "visitor"}, {"weight": "bytes", "strata": "country"}],
    ids=str,
)
@pytest.mark.parametrize("source_of", ["table", "pandas", "dataset"], indirect=True)
def test_a_design_goes_back_into_sql_from_every_export(source_of, events, options, tmp_path):
    drawn = dfs.sample(source_of(events), 20, design_column="d", seed=2, **options)
    reference = dfs.sample(events, 20, design_column="d", seed=2, **options)
    expected = estimates(reference)
    assert abs(expected[0] - 2997) < 4 * expected[1]
    drawn.write(tmp_path / "ours.parquet")
    drawn.to_pandas().to_parquet(tmp_path / "pandas.parquet")
    for rows in [
        drawn,
        drawn.to_arrow(),
        drawn.to_pandas(),
        drawn.to_polars(),
        pickle.loads(pickle.dumps(drawn)),
        tmp_path / "ours.parquet",
        pd.read_parquet(tmp_path / "pandas.parquet"),
    ]:
        assert estimates(rows) == pytest.approx(expected)


def test_a_design_knows_the_count_of_the_whole(source_of, events):
    drawn = dfs.sample(source_of(events), 20, strata="country", design_column="d", seed=1)
    assert estimates(drawn.to_pandas())[2:] == pytest.approx([1000, 0], abs=1e-4)


def test_polars_gets_every_batch_of_a_result():
    kinds = [pa.array([kind]).dictionary_encode() for kind in "abc"]
    drawn = dfs.sample(pa.table({"kind": pa.chunked_array(kinds)}), fraction=20_000)
    assert len(drawn.to_arrow().to_batches()) > 1
    assert drawn.to_polars()["kind"].to_list() == column(drawn, "kind")


def test_a_structs_large_integers_stay_exact_beside_nulls():
    rows = [{"hash": 2**60 + 1}, {"hash": None}]
    assert list(dfs.sample(pa.table({"d": rows}), 2).to_pandas()["d"]) == rows


def test_a_dict_gives_each_stratum_its_amount(source_of):
    table = pa.table({"g": ["a", "b", None] * 10, "cost": [2] * 30})

    def drawn(**amount):
        return counts(dfs.sample(source_of(table), strata="g", seed=1, **amount), "g")

    assert drawn(size={"a": 1, "b": 0, None: 3, "absent": 9}) == {"a": 1, None: 3}
    assert drawn(fraction={"a": 2, "b": 0.1, np.nan: 0.5}) == {"a": 20, "b": 1, None: 5}
    assert drawn(budget={"a": 5, "b": 1e9, pd.NA: 2}, cost="cost") == {"a": 2, "b": 10, None: 1}
    with pytest.raises(dfs.SamplingError, match="size has no key for the stratum 'b'"):
        drawn(size={"a": 1, None: 3})


def test_a_column_gives_each_stratum_its_amount(source_of):
    table = pa.table(
        {"g": ["a", "b"] * 10, "F": [0.2, 2.0] * 10, "b b": [3, 8] * 10, "c": [1] * 20}
    )
    by_fraction = dfs.sample(source_of(table), fraction="F", strata="g", columns="g")
    assert counts(by_fraction, "g") == {"a": 2, "b": 20}
    by_budget = dfs.sample(source_of(table), budget="b b", cost="c", strata="g")
    assert counts(by_budget, "g") == {"a": 3, "b": 8}


def test_keys_are_tuples_for_several_columns(source_of):
    keys = [("a", 1), ("a", 2), ("a", None), (None, 1), (None, None)]
    table = pa.table({"g": [g for g, _ in keys] * 5, "n": [n for _, n in keys] * 5})
    sizes = dict(zip(keys, [1, 2, 3, 4, 5], strict=True))
    drawn = dfs.sample(source_of(table), sizes, strata=["g", "n"])
    assert Counter(zip(column(drawn, "g"), column(drawn, "n"), strict=True)) == sizes
    del sizes[None, 1]
    with pytest.raises(dfs.SamplingError, match=r"no key for the stratum \(NULL, 1"):
        dfs.sample(source_of(table), sizes, strata=["g", "n"])


def test_a_key_is_never_sql():
    keys = [
        "it's",
        "' THEN 9 ELSE 9 END --",
        "a\\",
        "\\'",
        "$1",
        "a;b",
        "",
        "NULL",
        "NaN",
        "g",
        "ü\n",
    ]
    sizes = {key: at for at, key in enumerate([*keys, None], 1)}
    assert counts(dfs.sample(pa.table({"g": list(sizes) * 12}), sizes, strata="g"), "g") == sizes


DAYS = pd.date_range("2026-01-01", periods=2)


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([True, False]),
        pd.Series([-1, 7], dtype="int8"),
        pd.Series([2**63 + 1, 2**63 + 2], dtype="uint64"),
        pd.Series([0.1, np.inf], dtype="float32"),
        pd.Series([1, None], dtype="Int64"),
        pd.Series([1, np.nan]),
        pd.Series(["a", None], dtype="category"),
        pd.Series([3, 4], dtype="category"),
        pd.Series([Decimal("1.50"), Decimal("2.25")]),
        pd.Series([b"'", b"\xff"]),
        pd.Series(DAYS.date),
        pd.Series([dt.time(1, 2), dt.time(3)]),
        pd.Series([DAYS[0], pd.NaT]),
        pd.Series(DAYS.tz_localize("Asia/Tokyo")),
        pd.Series(DAYS.to_period("D")),
        pd.Series(DAYS - DAYS[0]),
        pd.Series(pd.cut([0.1, 0.9], [0, 0.3, 1])),
        pd.Series(pd.cut([1, 9], [0, 3])),
    ],
    ids=lambda values: str(values.dtype),
)
def test_keys_are_the_values_that_pandas_gives(values):
    frame = pd.DataFrame({"g": values, "at": [0, 1]}).take([0, 1] * 3)
    for strata, keys in [("g", values.tolist()), (frame["g"], values.to_numpy())]:
        drawn = dfs.sample(frame, dict(zip(keys, [1, 2], strict=True)), strata=strata)
        assert Counter(drawn.to_pandas()["at"]) == {0: 1, 1: 2}


def test_one_key_serves_both_zeros_and_one_serves_null_and_nan():
    table = pa.table({"g": [0.0, -0.0, None, None, np.nan, -np.nan], "at": [0, 0, 1, 1, 2, 2]})
    for missing in [None, np.nan]:
        drawn = dfs.sample(table, {0: 2, missing: 1}, strata="g")
        assert counts(drawn, "at") == {0: 2, 1: 1, 2: 1}


def test_a_dict_needs_only_the_strata_that_where_leaves(events):
    drawn = dfs.sample(events, {("de",): 2}, strata="country", where="country = 'de'")
    assert column(drawn, "country") == ["de", "de"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"size": 1, "total": 1}, "size and total are both given"),
        ({"total": 0.5}, "fraction=0.5"),
        ({"total": {"de": 1}, "strata": "country"}, "total is .* an integer"),
        ({"budget": 5}, "cost"),
        ({"size": 5, "cost": "bytes"}, "cost"),
        ({"budget": 5, "cost": "bytes * 2"}, "source's columns"),
        ({"size": 5, "proportional": True}, "weight"),
        ({"size": 5, "shuffle": "yes"}, "True or False"),
        ({"fraction": 1.5, "probability_column": "p"}, "probability_column"),
        ({"size": 5, "design_column": "id"}, "no column has"),
        ({"size": 5, "design_column": "p", "probability_column": "p"}, "same name"),
        ({"size": {"de": 1}}, "needs strata"),
        ({"fraction": "bytes"}, "needs strata"),
        ({"size": {}, "strata": "country"}, "a key for each stratum"),
        ({"size": pd.Series({"de": 1}), "strata": "country"}, "to_dict"),
        ({"size": {"de": 0.5}, "strata": "country"}, "the size of 'de' is 0.5"),
        ({"size": {"de": "1 + 1"}, "strata": "country"}, "an integer"),
        ({"size": {1: 1}, "strata": "country"}, "a key of size is 1, .* Utf8"),
        ({"size": {"1": 1}, "strata": "visitor"}, "a key of size is '1', .* Int64"),
        ({"size": {"de": 1}, "strata": ["country", "id"]}, "a tuple of 2"),
        ({"size": {None: 1, np.nan: 2}, "strata": "country"}, "two values"),
        ({"size": {None: 1}, "strata": "country"}, "size has no key"),
        ({"fraction": {"de": 1}, "strata": "country"}, "fraction has no key"),
        ({"budget": {"de": 1}, "cost": "id", "strata": "country"}, "budget has no key"),
    ],
)
def test_a_bad_sample_names_its_cause(events, options, cause):
    with pytest.raises(dfs.SamplingError, match=cause):
        dfs.sample(events, **options)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"a": None, "b": None}, "'a' and 'b' are both None"),
        ({"a": None, "b": 0.2}, "the count of 'b' is 0.2"),
        ({"a": None, "b": -1}, "the count of 'b' is -1"),
        ({"a": None, "b": 1001}, "1,?001"),
        ({"a": 800, "b": 200}, "None"),
    ],
)
def test_bad_counts_name_their_cause(events, parts, cause):
    with pytest.raises(dfs.SamplingError, match=cause):
        dfs.split(events, parts)
