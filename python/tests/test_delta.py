"""Delta tables, as deltalake writes them, and by the protocol where it cannot."""

import json
import struct
import uuid
import zlib
from datetime import UTC, date, datetime
from decimal import Decimal

import datafusion_sampling as dfs
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyroaring import BitMap64
from support import ids

ALL = 100_000
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def rows(table):
    return sorted(pa.table(table).to_pylist(), key=lambda row: row["id"])


def assert_equals_deltalake(path):
    expected = DeltaTable(path).to_pyarrow_table(engine="datafusion")
    whole = dfs.sample(path, ALL).to_arrow()
    assert whole.column_names == expected.column_names
    assert rows(whole) == rows(expected)
    few = rows(dfs.sample(path, 2).to_arrow())
    assert len(few) == 2 and all(row in rows(expected) for row in few)


@pytest.fixture
def edited(tmp_path):
    """Version 0 has the ids 1, 2 and 3, and version 1 has lost 2."""
    write_deltalake(tmp_path / "t", pa.table({"id": [1, 2, 3]}))
    DeltaTable(tmp_path / "t").delete("id = 2")
    return tmp_path / "t"


def test_deleted_rows_are_not_drawn(edited):
    for source in [edited, f"{edited}/", edited.as_uri(), DeltaTable(edited)]:
        assert ids(dfs.sample(source, 10)) == [1, 3]
    assert ids(dfs.sql(f"SELECT * FROM '{edited}' TABLESAMPLE (10 ROWS)")) == [1, 3]
    assert sorted(id for part in dfs.split(edited, 2).values() for id in ids(part)) == [1, 3]


def test_the_shell_reads_versions(edited, shell_rows):
    latest = f"SELECT id, 1 AS v FROM '{edited}' TABLESAMPLE (10 ROWS)"
    first = f"SELECT id, 0 AS v FROM sample_rows(delta_table('{edited}', version => 0), 10)"
    lines = shell_rows("-c", f"{latest} UNION ALL {first}")
    assert sorted(lines) == ["1,0", "1,1", "2,0", "3,0", "3,1"]


def test_a_glob_means_the_files_and_warns(edited):
    with pytest.warns(dfs.PathWarning, match="Delta Lake.*deleted rows"):
        assert ids(dfs.sample(f"{edited}/*.parquet", 10)) == [1, 1, 2, 3, 3]


def test_a_table_object_is_at_its_own_version(edited):
    assert ids(dfs.sample(DeltaTable(edited, version=0), 10)) == [1, 2, 3]


def test_a_path_follows_commits_and_an_object_stays(edited):
    session = dfs.Session()
    session.register("of_path", edited)
    session.register("of_object", DeltaTable(edited))
    session.sql(f"CREATE VIEW of_view AS SELECT * FROM '{edited}'")
    write_deltalake(edited, pa.table({"id": [4]}), mode="append")
    drawn = {
        name: ids(session.sql(f"SELECT * FROM sample_rows({name}, 10)"))
        for name in ["of_path", "of_object", "of_view", f"'{edited}'"]
    }
    assert list(drawn.values()) == [[1, 3, 4], [1, 3], [1, 3, 4], [1, 3, 4]]


@pytest.mark.parametrize(
    ("version", "message"),
    [("7", "at version 7: its latest version is 1"), ("-1", "from 0 on"), ("'a'", "from 0 on")],
)
def test_a_bad_version_is_refused(edited, version, message):
    with pytest.raises(dfs.SamplingError, match=message):
        dfs.sql(f"SELECT * FROM delta_table('{edited}', version => {version})")


def test_a_folder_with_no_log_is_no_table(tmp_path, events):
    pq.write_table(events, tmp_path / "a.parquet")
    with pytest.raises(dfs.SamplingError, match="cannot read the Delta table"):
        dfs.sql(f"SELECT * FROM delta_table('{tmp_path}')")
    with pytest.raises(FileNotFoundError, match="none"):
        dfs.sql(f"SELECT * FROM delta_table('{tmp_path}/none')")


def test_a_seed_and_a_version_keep_their_rows(tmp_path, events):
    for start in range(0, 1000, 250):
        write_deltalake(tmp_path, events.slice(start, 250), mode="append")
    query = f"SELECT * FROM sample_rows(delta_table('{tmp_path}', version => 3), 20, seed => 1)"
    first = ids(dfs.sample(tmp_path, 20, seed=1))
    assert len(first) == 20 and ids(dfs.sql(query)) == first

    table = DeltaTable(tmp_path)
    table.create_checkpoint()
    table.delete("id % 2 = 0")
    table.optimize.compact()
    table.create_checkpoint()
    for version in range(3):
        (tmp_path / f"_delta_log/{version:020}.json").unlink()
    assert ids(dfs.sql(query)) == first
    assert ids(dfs.sample(DeltaTable(tmp_path, version=3), 20, seed=1)) == first
    assert ids(dfs.sample(tmp_path, ALL)) == list(range(1, 1000, 2))


def test_whole_rows_equal_deltalakes(tmp_path):
    moment = datetime(2026, 1, 2, 3, 4, 5, 678901, UTC)
    columns = {
        "id": [1, 2, 3],
        "small": pa.array([1, None, -3], pa.int8()),
        "price": [Decimal("1.25"), None, Decimal("-7.00")],
        "raw": [b"\x00\xff", b"", None],
        "at": [moment, None, moment],
        "local": [moment.replace(tzinfo=None), None, None],
        "tags": [["a", None], [], None],
        "point": [{"x": 1.5, "path": [{"y": 1}]}, None, {"x": None, "path": []}],
        "Counts": pa.array([[("a", 1)], [], None], pa.map_(pa.string(), pa.int64())),
    }
    write_deltalake(tmp_path, pa.table(columns))
    DeltaTable(tmp_path).update({"small": "9"}, predicate="id = 2")
    assert_equals_deltalake(tmp_path)


@pytest.mark.parametrize(
    "values",
    [
        ["a b", "x=1/y", "100%", "%20", "é+?#[*]:", "007", None],
        [-1, 0, 2**40, None],
        [True, False, None],
        [1.5, -0.25, None],
        [Decimal("1.50"), Decimal("20.25"), None],
        [date(2026, 1, 2), date(1969, 12, 31), None],
        [datetime(2026, 1, 2, 3, 4, 5, 678901, UTC), None],
    ],
    ids=lambda values: type(values[0]).__name__,
)
def test_partition_values(tmp_path, values):
    table = pa.table({"key": values, "id": range(len(values)), "last": [7] * len(values)})
    write_deltalake(tmp_path, table, partition_by=["last", "key"])
    drawn = dfs.sample(tmp_path, ALL).to_arrow()
    assert drawn.column_names == table.column_names and rows(drawn) == rows(table)
    assert ids(dfs.sample(tmp_path, ALL, where="key IS NULL")) == [len(values) - 1]
    DeltaTable(tmp_path).create_checkpoint()
    assert rows(dfs.sample(tmp_path, ALL).to_arrow()) == rows(table)


def test_added_columns_are_null_in_older_files(tmp_path):
    write_deltalake(tmp_path, pa.table({"id": [1, 2], "point": [{"x": 1}, {"x": 2}]}))
    later = pa.table({"id": [3], "point": [{"x": 3, "y": "c"}], "score": [5]})
    write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    assert_equals_deltalake(tmp_path)
    assert ids(dfs.sample(tmp_path, 5, where="score IS NULL")) == [1, 2]
    assert ids(dfs.sample(tmp_path, 5, where="score > 0")) == [3]


def test_a_table_with_no_rows(edited):
    DeltaTable(edited).delete()
    drawn = dfs.sample(edited, 5).to_arrow()
    assert (drawn.num_rows, drawn.column_names) == (0, ["id"])


@pytest.mark.parametrize("where", [None, "visitor >= 90", "id >= 900"])
def test_only_the_files_drawn_from_are_opened(tmp_path, events, where):
    write_deltalake(tmp_path, events, partition_by=["visitor"])
    first = rows(dfs.sample(tmp_path, 3, where=where, seed=1).to_arrow())
    needed = {row["visitor"] for row in first} | set(range(90, 100) if where else [])
    for visitor in set(range(100)) - needed:
        [file] = (tmp_path / f"visitor={visitor}").iterdir()
        file.unlink()
    assert (
        len(first) == 3 and rows(dfs.sample(tmp_path, 3, where=where, seed=1).to_arrow()) == first
    )
    with pytest.raises((dfs.SamplingError, FileNotFoundError), match=r"visitor=\d+/part"):
        dfs.sample(tmp_path, 500)


def field(name, kind, number=None):
    noted = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"}
    return {"name": name, "type": kind, "nullable": True, "metadata": noted if number else {}}


def struct_of(*fields):
    return {"type": "struct", "fields": fields}


def write_log(folder, fields, adds, features, partitions=(), configuration=None):
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    metadata = {
        "id": str(uuid.uuid4()),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps(struct_of(*fields)),
        "partitionColumns": partitions,
        "configuration": configuration or {},
    }
    actions = [
        {"protocol": protocol | {"readerFeatures": features, "writerFeatures": features}},
        {"metaData": metadata},
        *({"add": add} for add in adds),
    ]
    (folder / "_delta_log").mkdir()
    (folder / f"_delta_log/{0:020}.json").write_text("\n".join(map(json.dumps, actions)))


def added(folder, name, table, statistics=None, **more):
    """Writes a data file, and gives its action."""
    pq.write_table(table, folder / name, row_group_size=40)
    return {
        "path": name,
        "size": (folder / name).stat().st_size,
        "modificationTime": 0,
        "dataChange": True,
        "partitionValues": {},
        "stats": json.dumps({"numRecords": len(table), **(statistics or {})}),
    } | more


def test_an_unknown_feature_is_refused_by_name(tmp_path):
    add = added(tmp_path, "a.parquet", pa.table({"id": [1]}))
    write_log(tmp_path, [field("id", "long")], [add], ["rowsFromTheFuture"])
    with pytest.raises(dfs.SamplingError, match="rowsFromTheFuture"):
        dfs.sample(tmp_path, 1)


def test_a_file_in_another_store_is_refused(tmp_path):
    add = added(tmp_path, "a.parquet", pa.table({"id": [1]}), path="memory://other/a.parquet")
    write_log(tmp_path, [field("id", "long")], [add], [])
    with pytest.raises(dfs.SamplingError, match="another store"):
        dfs.sample(tmp_path, 1)


def test_a_log_with_wrong_numbers_misleads_only_skipping(tmp_path):
    wrong = {"numRecords": 2, "minValues": {"id": 0}, "maxValues": {"id": 1}}
    add = added(tmp_path, "a.parquet", pa.table({"id": range(50)}), wrong)
    write_log(tmp_path, [field("id", "long")], [add], [])
    session = dfs.Session()
    with pytest.raises(dfs.SamplingError, match="a.parquet"):
        session.sql(f"SELECT * FROM sample_rows('{tmp_path}', 1)")
    session.sql("SET sampling.pushdown = false")
    for seed in ["", ", seed => 1"]:
        query = f"SELECT * FROM sample_rows((SELECT * FROM '{tmp_path}' WHERE id > 9), 99{seed})"
        assert ids(session.sql(query)) == list(range(10, 50))


@pytest.mark.parametrize("mode", ["name", "id"])
def test_column_mapping(tmp_path, mode):
    def stored(number, kind):
        """In each mode, what the other one goes by is misleading."""
        name, id = (
            (f"col-{number}", 50 - number) if mode == "name" else (f"col-{9 - number}", number)
        )
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(id)})

    long = pa.int64()
    point = pa.struct([stored(5, long), stored(4, long)])
    # Column 2 was dropped, and 9 has taken its name.
    schema = [stored(2, long), stored(1, long), stored(3, point)]
    schema.append(stored(6, pa.list_(pa.struct([stored(7, long)]))))
    columns = [[70, 80], [1, 2], [(10, 11), (20, 21)], [[(5,)], []]]
    table = pa.table([pa.array(own, f.type) for own, f in zip(columns, schema)], pa.schema(schema))
    bounds = {"col-1": 1, "col-2": 70}, {"col-1": 2, "col-2": 80}
    statistics = dict(zip(["minValues", "maxValues"], bounds), nullCount={"col-1": 0, "col-2": 0})
    steps = {"type": "array", "elementType": struct_of(field("n", "long", 7)), "containsNull": True}
    fields = [
        field("day", "date", 8),
        field("id", "long", 1),
        field("score", "long", 9),
        field("point", struct_of(field("x", "long", 4), field("y", "long", 5)), 3),
        field("steps", steps, 6),
    ]
    add = added(tmp_path, "a.parquet", table, statistics, partitionValues={"col-8": "2026-01-02"})
    settings = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "9"}
    write_log(tmp_path, fields, [add], ["columnMapping"], ["day"], settings)

    shared = {"day": date(2026, 1, 2), "score": None}
    expected = [
        {"id": 1, "point": {"x": 11, "y": 10}, "steps": [{"n": 5}], **shared},
        {"id": 2, "point": {"x": 21, "y": 20}, "steps": [], **shared},
    ]
    assert rows(dfs.sample(tmp_path, 5).to_arrow()) == expected
    assert rows(dfs.sample(tmp_path, 1).to_arrow())[0] in expected
    for where, passing in [("id = 2", [2]), ("score IS NULL", [1, 2]), ("point['x'] = 11", [1])]:
        assert ids(dfs.sample(tmp_path, 5, where=where)) == passing


def z85(data):
    data += bytes(-len(data) % 4)
    words = struct.unpack(f">{len(data) // 4}I", data)
    return "".join(Z85[word // 85**place % 85] for word in words for place in range(4, -1, -1))


# Each file has 100 rows. The first two vectors share a file, and the third is in the log.
DELETED = [range(3, 100), range(0, 100, 2), [0, 39, 40, 99], range(100), []]
LIVE = [100 * n + i for n, gone in enumerate(DELETED) for i in range(100) if i not in gone]


@pytest.fixture(params=["with counts", "with no statistics"])
def with_vectors(tmp_path, request):
    name, stored, adds = uuid.uuid4(), b"\x01", []
    for n, positions in enumerate(DELETED):
        table = pa.table({"id": range(100 * n, 100 * n + 100)})
        adds.append(added(tmp_path, f"{n}.parquet", table))
        bitmap = struct.pack("<I", 1681511377) + BitMap64(positions).serialize()
        vector = {"sizeInBytes": len(bitmap), "cardinality": len(positions)}
        if n < 2:
            place = {"pathOrInlineDv": "ab" + z85(name.bytes), "offset": len(stored)}
            adds[-1]["deletionVector"] = vector | place | {"storageType": "u"}
            stored += (
                struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
            )
        elif positions:
            adds[-1]["deletionVector"] = vector | {
                "storageType": "i",
                "pathOrInlineDv": z85(bitmap),
            }
        if request.param == "with no statistics":
            del adds[-1]["stats"]
    (tmp_path / "ab").mkdir()
    (tmp_path / f"ab/deletion_vector_{name}.bin").write_bytes(stored)
    write_log(tmp_path, [field("id", "long")], adds, ["deletionVectors"])
    return tmp_path


def test_deletion_vectors(with_vectors):
    path = with_vectors
    assert ids(dfs.sample(path, ALL)) == LIVE
    assert ids(dfs.sample(path, ALL, where="id % 3 = 0")) == [id for id in LIVE if id % 3 == 0]
    assert len(dfs.sample(path, fraction=1 / 3)) == len(LIVE) / 3
    for options in [{}, {"weight": "id"}, {"unit": "id"}, {"with_replacement": True}]:
        drawn = ids(dfs.sample(path, 30, **options))
        assert len(drawn) == 30 and set(drawn) <= set(LIVE)
    chances = dfs.sample(path, 1, probability_column="p").to_arrow()["p"].to_pylist()
    assert chances == [pytest.approx(1 / len(LIVE))]
    totals = dfs.sql(f"SELECT count(*) AS n, sum(id) AS total FROM '{path}'")
    assert totals.to_arrow().to_pylist() == [{"n": len(LIVE), "total": sum(LIVE)}]


def test_vectors_give_the_same_rows_with_no_skipping(with_vectors):
    session, query = dfs.Session(), f"SELECT * FROM sample_rows('{with_vectors}', 9, seed => 4)"
    first = ids(session.sql(query))
    session.sql("SET sampling.pushdown = false")
    assert len(first) == 9 and ids(session.sql(query)) == first


def test_a_damaged_vector_is_named(with_vectors):
    [file] = (with_vectors / "ab").iterdir()
    stored = file.read_bytes()
    file.write_bytes(stored[:-1] + bytes([stored[-1] ^ 1]))
    with pytest.raises(dfs.SamplingError, match=f"{file.name} is damaged"):
        dfs.sample(with_vectors, ALL)
    file.unlink()
    with pytest.raises((dfs.SamplingError, FileNotFoundError), match=file.name):
        dfs.sample(with_vectors, ALL)


def test_a_first_column_may_partition_and_is_null_where_it_is_empty(tmp_path):
    write_deltalake(tmp_path, pa.table({"p": ["a", "", None], "id": [1, 2, 3]}), partition_by=["p"])
    assert ids(dfs.sample(tmp_path, 9, where="p IS NULL AND id > 1", seed=1)) == [2, 3]


def test_declaring_a_table_of_its_files_warns(edited):
    with pytest.warns(dfs.PathWarning, match="deleted rows"):
        dfs.sql(f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{edited}/'")
