"""Paths, and the command that the package holds."""

import datafusion_sampling as dfs
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from support import ids


@pytest.fixture
def folder(tmp_path, events):
    pq.write_table(events.slice(0, 400), tmp_path / "a.parquet", row_group_size=100)
    pq.write_table(events.slice(400), tmp_path / "b's.parquet")
    return tmp_path


def test_a_seed_gives_the_shells_rows(folder, dfsample):
    source = f"(SELECT * FROM '{folder}/*.parquet' WHERE country <> 'us')"
    query = f"SELECT id FROM sample_rows({source}, 8, weight => bytes, seed => 7) ORDER BY id"
    status, output, _ = dfsample("-q", "--format", "csv", "-c", query)
    expected = [int(line) for line in output.split()[1:]]
    assert (status, len(expected)) == (0, 8)
    for paths in [folder, f"{folder}/*.parquet", sorted(folder.iterdir(), reverse=True)]:
        drawn = dfs.sample(paths, 8, where="country <> 'us'", weight="bytes", seed=7)
        assert ids(drawn) == expected


def test_the_command_fails_with_a_status(dfsample):
    status, _, errors = dfsample("-c", "SELECT * FROM 'nowhere.csv'")
    assert status == 1 and "no file" in errors


def test_parquet_is_read_in_part(tmp_path):
    dfs.sql(f"COPY (SELECT * FROM range(1000000)) TO '{tmp_path}/n.parquet'")
    plan = dfs.sql(f"EXPLAIN SELECT * FROM '{tmp_path}/n.parquet' TABLESAMPLE (2 ROWS)")
    assert "only the drawn Parquet pages" in str(plan.to_arrow().to_pylist())


def test_text_is_read_as_it_was_saved(tmp_path):
    (tmp_path / "shops.csv").write_text("Zip;Price\r\n00712;1,5\r\n", encoding="utf-16")
    drawn = dfs.sample(tmp_path / "shops.csv", 1, where="price > 1")
    assert drawn.to_arrow().to_pylist() == [{"Zip": "00712", "Price": 1.5}]


@pytest.mark.parametrize("name", ["none.parquet", "none/*.csv", "none/"])
def test_a_missing_file_is_not_found(folder, name):
    with pytest.raises(FileNotFoundError, match="none"):
        dfs.sample(f"{folder}/{name}", 1)
    with pytest.raises(FileNotFoundError, match="none"):
        dfs.sample([folder / "a.parquet", f"{folder}/{name}"], 1)
    with pytest.raises(FileNotFoundError, match="none"):
        dfs.sql(f"SELECT * FROM sample_rows('{folder}/{name}', 1)")


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "cut.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(dfs.SamplingError, match="cut.parquet"):
        dfs.sample(tmp_path / "cut.parquet", 1)


def test_left_out_folders_warn_at_the_caller(folder, events):
    (folder / "more").mkdir()
    pq.write_table(events, folder / "more" / "c.parquet")
    with pytest.warns(dfs.PathWarning, match=r"\*\*") as caught:
        assert len(dfs.sample(folder, 5000)) == 1000
    assert [warning.filename for warning in caught] == [__file__]


def test_a_session_sees_new_and_changed_files(folder, events):
    session = dfs.Session(memory_limit="1g")
    session.register("t", folder)
    assert len(session.sql("SELECT * FROM t")) == 1000
    pq.write_table(events, folder / "c.parquet")
    assert len(session.sql("SELECT * FROM t")) == 2000
    for rows in [10, 20]:
        pyarrow.csv.write_csv(events.slice(0, rows), folder / "e.csv")
        assert len(session.sql(f"SELECT * FROM '{folder}/e.csv'")) == rows


def test_a_registered_file_is_read_as_it_is_now(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    session, path = dfs.Session(), tmp_path / "a.csv"
    path.write_text("a,b\n1,2\n")
    session.register("T", "a.csv")
    session.sql("CREATE VIEW v AS SELECT * FROM t")
    monkeypatch.chdir(tmp_path.parent)
    path.write_text("b,a\n20,10\n")
    for table in ["v", "sample_rows(v, 1, seed => 1, weight => a)", "t", '"T"', "v"]:
        assert session.sql(f"SELECT a, b FROM {table}").to_arrow().to_pylist() == [
            {"a": 10, "b": 20}
        ]
    path.write_text("a,c\nx,3\n")
    assert session.sql("SELECT * FROM t").to_arrow().to_pylist() == [{"a": "x", "c": 3}]
    with pytest.raises(dfs.SamplingError, match="no longer have the column 'a' as Int64"):
        session.sql("SELECT * FROM v")
    path.unlink()
    with pytest.raises(FileNotFoundError, match="a.csv"):
        session.sql("SELECT * FROM t")
    session.sql("DROP TABLE t; CREATE TABLE t AS SELECT 1")
    assert len(session.sql("SELECT * FROM t")) == 1


def test_a_registered_path_warns_once(folder, events):
    (folder / "more").mkdir()
    pq.write_table(events, folder / "more" / "c.parquet")
    session = dfs.Session()
    with pytest.warns(dfs.PathWarning):
        session.register("t", folder)
    assert len(session.sql("SELECT * FROM t")) == 1000
