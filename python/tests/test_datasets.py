"""Hugging Face datasets."""

import datafusion_sampling as dfs
import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

VIEWS = {
    "whole": lambda data: data,
    "filtered": lambda data: data.filter(lambda row: row["id"] % 3 == 0),
    "shuffled": lambda data: data.shuffle(seed=1).select(range(700)).with_format("numpy"),
    "sliced": lambda data: data.select(range(100, 200)).remove_columns("visitor"),
}


@pytest.fixture(params=VIEWS)
def dataset(request, events, tmp_path):
    datasets.Dataset(events).save_to_disk(tmp_path / "data", num_shards=3)
    return VIEWS[request.param](datasets.load_from_disk(str(tmp_path / "data")))


def as_table(dataset):
    return pa.table(dataset.with_format(None)[:])


def rows(table):
    return pa.table(table).sort_by("id").to_pylist()


@pytest.mark.parametrize(
    "options",
    [
        {"size": 9},
        {"size": 0},
        {"size": 9, "where": "country = 'jp'", "weight": "bytes", "probability_column": "p"},
        {"fraction": 0.1, "strata": "country", "columns": ["id"]},
    ],
    ids=str,
)
def test_a_seed_gives_the_rows_of_an_equal_table(dataset, options):
    expected = dfs.sample(as_table(dataset), seed=4, **options)
    drawn = dfs.sample(dataset, seed=4, **options)
    assert (drawn.columns, rows(drawn)) == (expected.columns, rows(expected))


def test_sql_sees_its_filters_and_order(dataset):
    assert dfs.sql("SELECT id FROM t", t=dataset).to_arrow() == as_table(dataset).select(["id"])


def test_it_splits_in_memory_and_to_a_folder(dataset, tmp_path):
    expected = dfs.split(as_table(dataset), 2, seed=1)
    parts, folders = (dfs.split(dataset, 2, seed=1, to=to) for to in [None, tmp_path / "out"])
    for fold in [1, 2]:
        assert rows(parts[fold]) == rows(pq.read_table(folders[fold])) == rows(expected[fold])


def test_a_filter_may_leave_nothing(events):
    drawn = dfs.sample(datasets.Dataset(events).filter(lambda _: False), 5)
    assert (len(drawn), drawn.columns) == (0, events.column_names)


def test_a_dict_of_datasets_names_its_splits(events):
    with pytest.raises(dfs.SamplingError, match="one of its splits: 'train'"):
        dfs.sample(datasets.DatasetDict({"train": datasets.Dataset(events)}), 1)
