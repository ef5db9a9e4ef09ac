"""File systems of fsspec and pyarrow."""

import json
import signal
import uuid
import zipfile
from urllib.parse import unquote, urlsplit

import datafusion_sampling as dfs
import fsspec
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from fsspec.spec import AbstractBufferedFile
from support import ids, parquet_of


class CountedFile(AbstractBufferedFile):
    def _fetch_range(self, start, end):
        if self.fs.failure:
            raise self.fs.failure
        content = self.fs.files[self.path][start:end]
        self.fs.reads.append(len(content))
        return content


class Counting(fsspec.AbstractFileSystem):
    """The least that a remote file system has. Its files read ahead, as theirs do."""

    protocol, cachable = "counting", False

    def __init__(self, files, reads=None, failure=None, password=None):
        super().__init__()
        self.files, self.reads, self.failure = files, [] if reads is None else reads, failure

    def ls(self, path, detail=True, **_):
        path, found = self._strip_protocol(path), {}
        start = f"{path}/".lstrip("/")
        for name, content in self.files.items():
            if name == path or name.startswith(start):
                child = name if name == path else start + name[len(start) :].split("/")[0]
                kind = "file" if child == name else "directory"
                found[child] = {"name": child, "size": len(content), "type": kind}
        if not found:
            raise FileNotFoundError(path)
        return list(found.values() if detail else found)

    def _open(self, path, mode="rb", **options):
        return CountedFile(self, path, mode, **options)


fsspec.register_implementation("counting", Counting, clobber=True)

FILES = {
    "events/day=1/a b.parquet": parquet_of([1, 2]),
    "events/day=2/100%.parquet": parquet_of([3]),
    "text/a.csv": b"id;name\r\n1;x\r\n2;y\r\n",
    "text/a.jsonl": b'{"id": 5}\n{"id": 6}\n',
}


def test_a_sample_reads_little_and_a_seed_gives_the_disks_rows(large_parquet, tmp_path):
    (tmp_path / "a.parquet").write_bytes(large_parquet)
    expected = dfs.sample(tmp_path / "a.parquet", 3, seed=1).to_arrow()
    files, reads = {"data/a.parquet": large_parquet}, []
    for path, options in [
        ("counting://data/a.parquet", {"storage_options": {"files": files, "reads": reads}}),
        ("data/a.parquet", {"filesystem": Counting(files, reads)}),
    ]:
        assert dfs.sample(path, 3, seed=1, **options).to_arrow() == expected
        assert 0 < sum(reads) < len(large_parquet) / 4
        reads.clear()


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("events", [1, 2, 3]),
        ("events/", [1, 2, 3]),
        ("events/*/a*.parquet", [1, 2]),
        ("events/day=2/100%.parquet", [3]),
        ("**/*.parquet", [1, 2, 3]),
        ("text/a.csv", [1, 2]),
        ("text/*.jsonl", [5, 6]),
    ],
)
def test_files_folders_and_globs(path, expected):
    assert ids(dfs.sample(path, 9, filesystem=Counting(FILES))) == expected
    assert ids(dfs.sample(f"counting://{path}", 9, storage_options={"files": FILES})) == expected


def test_hive_columns_splits_and_read_csv():
    system = Counting(FILES)
    assert ids(dfs.sample("events", 9, where="day = 2", filesystem=system)) == [3]
    assert [len(part) for part in dfs.split("events", 3, filesystem=system).values()] == [1, 1, 1]
    assert len(dfs.sample(dfs.read_csv("text/a.csv", header=False), 9, filesystem=system)) == 3


@pytest.fixture
def in_memory():
    system, folder = fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
    system.pipe(f"{folder}/a.parquet", parquet_of([1, 2]))
    yield folder
    system.rm(folder, recursive=True)


def test_a_session_sees_files_change(in_memory):
    session = dfs.Session()
    queries = [f"SELECT * FROM sample_rows('{in_memory}/{end}', 9)" for end in ["", "a.parquet"]]
    assert [ids(session.sql(query)) for query in queries] == [[1, 2], [1, 2]]
    # The new file has the size of the old one.
    fsspec.filesystem("memory").pipe(f"{in_memory}/a.parquet", parquet_of([3, 4]))
    fsspec.filesystem("memory").pipe(f"{in_memory}/b.parquet", parquet_of([5]))
    assert [ids(session.sql(query)) for query in queries] == [[3, 4, 5], [3, 4]]
    assert ids(session.sql(f"SELECT * FROM '{in_memory}/' WHERE id > 2")) == [3, 4, 5]
    assert ids(dfs.sql(queries[0])) == [3, 4, 5]


def test_nothing_is_written(in_memory):
    session = dfs.Session()
    with pytest.raises(dfs.SamplingError, match="can be written to"):
        session.sql(f"COPY (SELECT * FROM '{in_memory}/a.parquet') TO '{in_memory}/b.parquet'")


def test_a_file_system_of_pyarrow(tmp_path):
    (tmp_path / "t").mkdir()
    (tmp_path / "t/a.parquet").write_bytes(parquet_of([1, 2]))
    local = pyarrow.fs.LocalFileSystem()
    assert ids(dfs.sample(tmp_path / "t", 9, filesystem=local)) == [1, 2]
    within = pyarrow.fs.SubTreeFileSystem(str(tmp_path), local)
    for path in ["t", "t/*.parquet", "t/a.parquet"]:
        assert ids(dfs.sample(path, 9, filesystem=within)) == [1, 2]


@pytest.fixture
def archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(20):
            archive.writestr(f"t/{number}.parquet", parquet_of([number]))
    return tmp_path / "all.zip"


def test_an_archive_whose_files_share_a_stream(archive):
    system = fsspec.filesystem("zip", fo=str(archive))
    assert ids(dfs.sample("t/*.parquet", 99, filesystem=system)) == list(range(20))
    assert ids(dfs.sample(f"zip://t::{archive}", 99)) == list(range(20))
    assert ids(dfs.sample(f"zip://t/7.parquet::{archive}", 99)) == [7]


def test_a_glob_in_a_chained_url(archive):
    assert ids(dfs.sample(f"zip://t/*7.parquet::{archive}", 99)) == [7, 17]


def test_a_delta_table(tmp_path):
    write_deltalake(tmp_path / "t", pa.table({"id": [1, 2, 3]}))
    DeltaTable(tmp_path / "t").delete("id = 2")
    DeltaTable(tmp_path / "t").create_checkpoint()
    write_deltalake(tmp_path / "t", pa.table({"id": [4]}), mode="append")
    paths = [path for path in tmp_path.rglob("*") if path.is_file()]
    files = {path.relative_to(tmp_path).as_posix(): path.read_bytes() for path in paths}
    assert ids(dfs.sample("counting://t", 9, storage_options={"files": files})) == [1, 3, 4]
    session = dfs.Session(filesystem=Counting(files))
    assert ids(session.sql("SELECT * FROM 't' TABLESAMPLE (9 ROWS)")) == [1, 3, 4]
    assert ids(session.sql("SELECT * FROM delta_table('t', version => 0)")) == [1, 2, 3]


@pytest.mark.parametrize("path", ["none.parquet", "none/", "events/*.csv"])
def test_a_missing_file_is_not_found(path):
    with pytest.raises(FileNotFoundError, match=path[:4]):
        dfs.sample(path, 1, filesystem=Counting(FILES))


@pytest.mark.parametrize("path", ["events", "text/a.csv"])
def test_an_error_gets_through(path):
    failure = PermissionError("the quota is used up")
    with pytest.raises(dfs.SamplingError, match="the quota is used up") as caught:
        dfs.sample(path, 1, filesystem=Counting(FILES, failure=failure))
    assert caught.value.__cause__ is failure


def test_an_error_has_no_secret():
    options = {"files": FILES, "password": "dummy-secret", "failure": OSError("not dummy-secret")}
    with pytest.raises(dfs.SamplingError, match=r"not \*\*\*"):
        dfs.sample("counting://events", 1, storage_options=options)


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("nonesuch://a.parquet", {}, "nonesuch"),
        ("a.parquet", {"filesystem": "s3"}, "filesystem is a str"),
        ("a.parquet", {"storage_options": "region"}, "must be a dict"),
        ("a.parquet", {"filesystem": Counting({}), "storage_options": {"a": 1}}, "left out"),
    ],
)
def test_bad_arguments(path, options, message):
    with pytest.raises(dfs.SamplingError, match=message):
        dfs.sample(path, 1, **options)


def test_fsspec_is_asked_for_if_it_is_missing(python):
    process = python("""
        import sys
        sys.modules["fsspec"] = None
        import datafusion_sampling as dfs
        dfs.sample("memory://a.parquet", 1)
    """)
    assert "pip install fsspec" in process.communicate(timeout=120)[1].splitlines()[-1]


def test_hugging_face(serve, python, large_parquet, monkeypatch):
    files = {"data/a.parquet": large_parquet, "data/notes.txt": b"no rows"}

    def answer(request):
        path = unquote(urlsplit(request.path).path)
        if request.headers["Authorization"] != "Bearer dummy-token":
            return 401, {}, b""
        if (name := path.removeprefix("/datasets/some/corpus/resolve/main/")) in files:
            return request.file(files[name])
        listed = [{"type": "file", "path": n, "size": len(files[n]), "oid": "1"} for n in files]
        answers = {"": {"id": "some/corpus"}, "/tree/main/data": listed}
        found = answers.get(path.removeprefix("/api/datasets/some/corpus"))
        if found is None:
            return 404, {"X-Error-Code": "EntryNotFound"}, b""
        return 200, {}, json.dumps(found).encode()

    server = serve(answer)
    # The library reads its settings when it is imported, and so it gets a process of its own.
    monkeypatch.setenv("HF_ENDPOINT", server.url)
    program = """
        import sys
        import datafusion_sampling as dfs
        options = {"endpoint": sys.argv[1], "token": "dummy-token"}
        for name in ["*.parquet", "a.parquet"]:
            drawn = dfs.sample(f"hf://datasets/some/corpus/data/{name}", 2, storage_options=options)
            print(sum(row["text"].startswith(f"{row['id']} ") for row in drawn.to_arrow().to_pylist()))
    """
    assert python(program, server.url).communicate(timeout=120) == ("2\n2\n", "")
    assert server.bytes_sent() < len(large_parquet) / 2


SLOW_SYSTEM = """
        import signal, sys, threading, time
        import datafusion_sampling as dfs
        from fsspec.implementations.local import LocalFileSystem
        signal.signal(signal.SIGINT, signal.default_int_handler)
        class Slow(LocalFileSystem):
            def cat_file(self, *arguments, **options):
                pause()
                return super().cat_file(*arguments, **options)
"""


def test_ctrl_c_gets_through_a_read_that_hangs(python, tmp_path):
    (tmp_path / "a.parquet").write_bytes(parquet_of([1, 2]))
    program = """
        may_go_on = threading.Event()
        def pause():
            if not may_go_on.is_set():
                print("reading", flush=True)
            may_go_on.wait()
        try:
            dfs.sample(sys.argv[1], 1, filesystem=Slow())
        except KeyboardInterrupt:
            may_go_on.set()
            print(len(dfs.sample(sys.argv[1], 9, filesystem=Slow())))
    """
    process = python(SLOW_SYSTEM + program, tmp_path / "a.parquet")
    assert process.stdout.readline() == "reading\n"
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60) == ("2\n", "")
    assert process.returncode == 0


def test_many_threads_do_not_deadlock(python, tmp_path):
    table = pa.table({"id": range(40), "part": [i % 8 for i in range(40)]})
    pq.write_to_dataset(table, tmp_path / "plain", ["part"])
    write_deltalake(tmp_path / "delta", table, partition_by=["part"])
    program = """
        from concurrent.futures import ThreadPoolExecutor
        def pause():
            time.sleep(0.001)
        session = dfs.Session(filesystem=Slow())
        def draw(n):
            path = f"{sys.argv[1]}/{['plain', 'delta'][n % 2]}"
            if n % 4 < 2:
                return len(dfs.sample(path, 10, filesystem=Slow()))
            return len(session.sql(f"SELECT * FROM sample_rows('{path}', 10)"))
        with ThreadPoolExecutor(8) as threads:
            print(sum(threads.map(draw, range(24))))
    """
    assert python(SLOW_SYSTEM + program, tmp_path).communicate(timeout=120) == ("240\n", "")


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_session_sees_a_file_that_is_written_again_at_once(name):
    session, path = dfs.Session(), f"memory://{uuid.uuid4()}/{name}"
    for numbers in [[1, 2], [7, 8]]:
        text = "id\n{}\n{}\n".format(*numbers).encode()
        fsspec.filesystem("memory").pipe(path, text if name == "a.csv" else parquet_of(numbers))
        query = f"SELECT * FROM sample_rows((SELECT * FROM '{path}' WHERE id >= {numbers[0]}), 9)"
        assert ids(session.sql(query)) == numbers


def test_a_password_in_a_quoted_path_is_refused_and_not_shown():
    with pytest.raises(dfs.SamplingError, match="has a password") as raised:
        dfs.sql("EXPLAIN SELECT * FROM 'memory://me:hunter22@host/a.parquet'")
    assert "hunter22" not in str(raised.value)
