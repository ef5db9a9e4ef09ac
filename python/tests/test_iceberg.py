"""Iceberg tables in a SQLite catalog, against pyiceberg's own reader."""

import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import datafusion_sampling as dfs
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg import manifest, transforms, types
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.typedef import Record
from support import ids

ALL = 100_000


@pytest.fixture
def create(tmp_path):
    """Makes a table with the columns of `like`, and no rows."""
    catalog = SqlCatalog(
        "test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri()
    )
    catalog.create_namespace("db")
    yield lambda like: catalog.create_table("db.t", like.schema)
    catalog.close()


def rows(source):
    return sorted(source.to_arrow().to_pylist(), key=lambda row: row["id"])


def is_skipped_in(source):
    plan = dfs.sql("EXPLAIN SELECT * FROM t TABLESAMPLE (1 ROWS)", t=source)
    return "Parquet" in str(plan.to_arrow().to_pylist())


def assert_equals_pyiceberg(source, is_streamed=False):
    scan = source.scan() if hasattr(source, "scan") else source
    expected, whole = rows(scan), dfs.sample(source, ALL)
    assert whole.to_arrow().column_names == scan.to_arrow().column_names
    assert rows(whole) == expected
    few = rows(dfs.sample(source, 2))
    assert len(few) == 2 and all(row in expected for row in few)
    assert is_skipped_in(source) != is_streamed


def test_whole_rows(create):
    moment = datetime(2026, 1, 2, 3, 4, 5, 678901, UTC)
    data = {
        "id": [1, 2, 3],
        "price": [Decimal("1.25"), None, Decimal("-7.00")],
        "raw": [b"\x00\xff", b"", None],
        "fixed": pa.array([b"ab", None, b"cd"], pa.binary(2)),
        "key": pa.array([uuid.UUID(int=n).bytes for n in range(3)], pa.uuid()),
        "at": [moment, None, moment],
        "time": [moment.time(), None, None],
        "tags": [["a", None], [], None],
        "Counts": pa.array([[("a", 1)], [], None], pa.map_(pa.string(), pa.int64())),
    }
    table = create(pa.table(data))
    table.append(pa.table(data))
    assert_equals_pyiceberg(table)


def test_a_table_with_no_rows(create, events):
    drawn = dfs.sample(create(events), 5).to_arrow()
    assert (drawn.num_rows, drawn.column_names) == (0, events.column_names)


def test_renamed_dropped_and_added_columns(create):
    first = pa.table({"id": [1, 2], "a": [10, 20], "b": [30, 40], "score": [70, 80]})
    table = create(first)
    table.append(first)
    for old, new in [("a", "spare"), ("b", "a"), ("spare", "b")]:
        table.update_schema().rename_column(old, new).commit()
    table.update_schema().delete_column("score").commit()
    table.update_schema().add_column("score", types.LongType()).commit()
    table.update_schema().move_first("score").commit()
    table.append(pa.table({"score": [5], "id": [3], "b": [50], "a": [60]}))
    assert_equals_pyiceberg(table)
    assert rows(dfs.sample(table, 5))[0] == {"score": None, "id": 1, "b": 10, "a": 30}
    # The old file's statistics are under names that now mean other columns.
    for where, passing in [("a = 30", [1]), ("score IS NULL", [1, 2]), ("score > 0", [3])]:
        assert ids(dfs.sample(table, 5, where=where)) == passing
    assert ids(dfs.sample(table, 1, weight="score")) == [3]


def test_widened_columns(create):
    first = pa.table({"id": pa.array([1, 2], pa.int32()), "x": pa.array([0.1, 2], pa.float32())})
    table = create(first)
    table.append(first)
    with table.update_schema() as update:
        update.update_column("id", types.LongType()).update_column("x", types.DoubleType())
    table.append(pa.table({"id": [2**40], "x": [0.1]}))
    assert_equals_pyiceberg(table)


@pytest.mark.parametrize("parent", ["point", "steps.element", "places.value"])
def test_changes_to_nested_columns(create, parent):
    point = {"x": 1, "y": 2, "z": 3}
    places = pa.map_(pa.string(), pa.scalar(point).type)
    columns = {"id": [1, 2, 3], "point": [point, None, point], "steps": [[point, None], [], None]}
    first = pa.table(columns | {"places": pa.array([[("a", point)], None, []], places)})
    table = create(first)
    table.append(first)
    table.update_schema().delete_column(f"{parent}.x").commit()
    table.update_schema().rename_column(f"{parent}.y", "x").commit()
    table.update_schema().add_column((*parent.split("."), "y"), types.LongType()).commit()
    assert_equals_pyiceberg(table)
    assert "{'x': 2, 'z': 3, 'y': None}" in str(rows(dfs.sample(table, 3))[0])


def test_hidden_partitions_that_change(create):
    start = datetime(2026, 1, 1, tzinfo=UTC)
    data = pa.table({"id": range(60), "at": [start + timedelta(hours=i) for i in range(60)]})
    table = create(data)
    table.update_spec().add_field("at", transforms.DayTransform()).commit()
    table.append(data[:30])
    table.update_spec().add_field("id", transforms.BucketTransform(3)).commit()
    table.append(data[30:])
    assert_equals_pyiceberg(table)
    assert ids(dfs.sample(table, ALL, where="at >= '2026-01-03T00:00:00Z'")) == list(range(48, 60))


@pytest.mark.parametrize(
    "values",
    [
        ["a b", "x=1/y", "100%", "é+?#", None],
        [-1, 2**40, None],
        [True, False, None],
        [Decimal("1.50"), Decimal("-20.25"), None],
        [date(2026, 1, 2), date(1969, 12, 31), None],
        [datetime(2026, 1, 2, 3, 4, 5, 678901, UTC), None],
    ],
    ids=lambda values: type(values[0]).__name__,
)
def test_identity_partitions(create, values):
    data = pa.table({"key": values, "id": range(len(values))})
    table = create(data)
    table.update_spec().add_identity("key").commit()
    table.append(data)
    assert_equals_pyiceberg(table)
    assert ids(dfs.sample(table, ALL, where="key IS NULL")) == [len(values) - 1]


def test_deletes_and_an_earlier_snapshot(create, events):
    table = create(events)
    table.append(events[:500])
    table.append(events[500:])
    snapshot, first = table.current_snapshot().snapshot_id, ids(dfs.sample(table, 20, seed=1))
    session = dfs.Session()
    session.register("t", table)
    table.delete("country = 'de'")
    table.update_schema().rename_column("bytes", "size").commit()
    assert_equals_pyiceberg(table)
    assert len(dfs.sample(table, ALL)) == 750
    assert_equals_pyiceberg(table.scan(snapshot_id=snapshot))
    assert ids(dfs.sample(table.scan(snapshot_id=snapshot), 20, seed=1)) == first
    assert ids(session.sql("SELECT * FROM sample_rows(t, 20, seed => 1)")) == first


def commit_deletes(table, monkeypatch, deletes, content, **more):
    """pyiceberg writes no delete files, so its manifests are made to say that they hold them."""
    path = Path(table.location().removeprefix("file://"), f"{uuid.uuid4()}.parquet")
    pq.write_table(deletes, path)
    file = manifest.DataFile.from_args(
        content=content,
        file_path=path.as_uri(),
        file_format=manifest.FileFormat.PARQUET,
        partition=Record(),
        record_count=len(deletes),
        file_size_in_bytes=path.stat().st_size,
        **more,
    )
    file.spec_id = 0
    with monkeypatch.context() as patch:
        patch.setattr(
            manifest.ManifestWriterV2, "content", lambda _: manifest.ManifestContent.DELETES
        )
        with table.transaction() as change, change.update_snapshot().fast_append() as append:
            append.append_data_file(file)


def test_position_deletes(create, events, monkeypatch):
    table = create(events)
    table.append(events[:500])
    [task] = table.scan().plan_files()
    table.append(events[500:600])
    for positions in [range(10, 490), [0, 10, 499]]:
        deletes = pa.table({"file_path": [task.file.file_path] * len(positions), "pos": positions})
        commit_deletes(table, monkeypatch, deletes, manifest.DataFileContent.POSITION_DELETES)
    live = [*range(1, 10), *range(490, 499), *range(500, 600)]
    assert ids(dfs.sample(table, ALL)) == live
    assert set(ids(dfs.sample(table, 30, weight="id"))) < set(live)
    assert_equals_pyiceberg(table)
    assert_equals_pyiceberg(table.scan(row_filter="country = 'fr'"), is_streamed=True)


def test_equality_deletes_are_refused(create, events, monkeypatch):
    table = create(events)
    table.append(events)
    content = manifest.DataFileContent.EQUALITY_DELETES
    commit_deletes(table, monkeypatch, pa.table({"id": [2]}), content, equality_ids=[1])
    with pytest.raises(dfs.SamplingError, match="equality deletes"):
        dfs.sample(table, 5)


@pytest.mark.parametrize(
    ("options", "is_streamed"),
    [
        ({"row_filter": "id >= 900"}, True),
        ({"row_filter": "bytes > 5", "selected_fields": ("id",)}, True),
        ({"row_filter": "country = 'fr'", "selected_fields": ("id",)}, True),
        ({"limit": 7}, True),
        ({"selected_fields": ("country", "id")}, False),
    ],
    ids=str,
)
def test_scans(create, events, options, is_streamed):
    table = create(events)
    table.update_spec().add_identity("country").commit()
    table.append(events)
    assert_equals_pyiceberg(table.scan(**options), is_streamed)


def test_added_files_have_no_ids(create, tmp_path):
    data = pa.table({"id": [1, 2], "name": ["a", "b"], "point": [{"x": 1}, {"x": 2}]})
    pq.write_table(data, tmp_path / "old.parquet")
    table = create(data)
    table.add_files([str(tmp_path / "old.parquet")])
    table.update_schema().rename_column("name", "label").rename_column("point.x", "y").commit()
    table.append(pa.table({"id": [3], "label": ["c"], "point": [{"y": 3}]}))
    assert_equals_pyiceberg(table)
    assert rows(dfs.sample(table, 3))[0] == {"id": 1, "label": "a", "point": {"y": 1}}


def test_only_the_files_drawn_from_are_opened(create, events):
    table = create(events)
    table.update_spec().add_identity("country").commit()
    table.append(events)
    [first] = rows(dfs.sample(table, 1, seed=1))
    for task in table.scan(row_filter=f"country != '{first['country']}'").plan_files():
        Path(task.file.file_path.removeprefix("file://")).unlink()
    assert rows(dfs.sample(table, 1, seed=1)) == [first]


def test_the_shell_names_the_way_that_works(create, events, dfsample):
    table = create(events)
    table.append(events)
    folder = table.location().removeprefix("file://")
    status, _, errors = dfsample("-c", f"SELECT * FROM '{folder}/data' TABLESAMPLE (1 ROWS)")
    assert status == 0 and "Iceberg" in errors and "load it with pyiceberg" in errors


def test_a_scans_filter_leaves_out_the_null_partition(create):
    data = pa.table({"id": [1, 2, 3], "p": ["a", "b", None]})
    table = create(data)
    with table.update_spec() as spec:
        spec.add_identity("p")
    table.append(data)
    assert ids(dfs.sample(table.scan(row_filter="p != 'a'"), ALL)) == [2]
