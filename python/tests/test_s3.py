"""The built-in stores, all on loopback: S3 against moto, and the others against small mocks."""

import base64
import http.client
import io
import json
import socket
import subprocess
import sys
import uuid
from urllib.parse import parse_qs, unquote, urlsplit

import boto3
import datafusion_sampling as dfs
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from support import ENTRY, ids, parquet_of

pytestmark = pytest.mark.usefixtures("no_cloud")

KEY, SECRET, TOKEN, REGION = "dummy-key-id", "dummy-secret", "dummy-token", "us-east-1"
MOTO = """
import sys
from moto.server import ThreadedMotoServer
server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""


def options_for(endpoint):
    keys = {"access_key_id": KEY, "secret_access_key": SECRET, "session_token": TOKEN}
    return {"endpoint": endpoint, "region": REGION, **keys}


def set_environment(monkeypatch, endpoint):
    for key, value in options_for(endpoint).items():
        monkeypatch.setenv(f"AWS_{key.upper()}", value)


def has_a_secret(text):
    return any(secret in text for secret in [KEY, SECRET, TOKEN])


@pytest.fixture(scope="module")
def moto():
    """The port of a server, which ends with its input."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-B", "-c", MOTO], text=True, **pipes) as process:
        yield int(next(line for line in process.stdout if line.strip().isdigit()))
        process.kill()


class Bucket:
    def __init__(self, port):
        self.port, self.endpoint, self.name = port, f"http://127.0.0.1:{port}", uuid.uuid4().hex
        self.url, self.options = f"s3://{self.name}", options_for(self.endpoint)
        keys = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET}
        self.client = boto3.client("s3", REGION, endpoint_url=self.endpoint, **keys)
        self.client.create_bucket(Bucket=self.name)

    def put(self, key, content):
        self.client.put_object(Bucket=self.name, Key=key, Body=content)

    def get(self, key):
        return io.BytesIO(self.client.get_object(Bucket=self.name, Key=key)["Body"].read())

    def sample(self, path, size=1000, **options):
        return dfs.sample(f"{self.url}/{path}", size, **{"storage_options": self.options} | options)

    def forward(self, request, more=""):
        """moto's answer to a read that a proxy got."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        connection.request(request.command, request.path + more, headers=dict(request.headers))
        with connection.getresponse() as answer:
            return answer.status, dict(answer.headers), answer.read()


@pytest.fixture
def bucket(moto, no_cloud):
    """Has the ids 0 to 29, in three Hive folders."""
    made = Bucket(moto)
    for day in range(3):
        made.put(f"events/day={day}/a b.parquet", parquet_of(range(10 * day, 10 * day + 10)))
    return made


@pytest.fixture
def delta(bucket, tmp_path):
    """A table in the bucket whose version 1 has lost the id 2."""
    table = pa.table({"id": [1, 2, 3], "key": ["a b", "a b", "100%"]})
    write_deltalake(tmp_path / "t", table, partition_by=["key"])
    DeltaTable(tmp_path / "t").delete("id = 2")
    DeltaTable(tmp_path / "t").create_checkpoint()
    for file in filter(lambda path: path.is_file(), (tmp_path / "t").rglob("*")):
        bucket.put(file.relative_to(tmp_path).as_posix(), file.read_bytes())
    return f"{bucket.url}/t"


def test_files_globs_and_hive_folders(bucket):
    bucket.put("text/a.csv", b"id;name\n1;x\n2;y\n")
    assert ids(bucket.sample("events/day=1/a b.parquet")) == list(range(10, 20))
    assert ids(bucket.sample("events/*[02]/*.parquet")) == [*range(10), *range(20, 30)]
    for path in ["events", "events/", "events/**/*.parquet"]:
        assert ids(bucket.sample(path, where="day >= 1")) == list(range(10, 30))
    assert ids(bucket.sample("text/*.csv")) == [1, 2]
    parts = dfs.split(f"{bucket.url}/events/", 3, storage_options=bucket.options)
    assert [len(part) for part in parts.values()] == [10, 10, 10]


def test_a_listing_of_several_pages(bucket, serve):
    proxy = serve(lambda asked: bucket.forward(asked, "&max-keys=1" * ("list-type" in asked.path)))
    drawn = bucket.sample("events/", storage_options=options_for(proxy.url))
    assert ids(drawn) == list(range(30))
    assert sum("continuation-token" in path for _, path, *_ in proxy.log) >= 2


def test_a_sample_reads_ranges_and_a_seed_gives_the_disks_rows(
    bucket, serve, large_parquet, tmp_path
):
    bucket.put("large.parquet", large_parquet)
    (tmp_path / "large.parquet").write_bytes(large_parquet)
    proxy = serve(bucket.forward)
    drawn = bucket.sample("large.parquet", 3, seed=1, storage_options=options_for(proxy.url))
    assert ids(drawn) == ids(dfs.sample(tmp_path / "large.parquet", 3, seed=1))
    assert proxy.bytes_sent() < len(large_parquet) / 4


def test_copy_from_a_session(bucket):
    session = dfs.Session(storage_options=bucket.options)
    sample = f"SELECT * FROM sample_rows('{bucket.url}/events/', 12, seed => 1)"
    session.sql(f"COPY ({sample}) TO '{bucket.url}/out.parquet'")
    session.sql(f"COPY ({sample}) TO '{bucket.url}/parts/' STORED AS PARQUET PARTITIONED BY (day)")
    written = sorted(pq.read_table(bucket.get("out.parquet"))["id"].to_pylist())
    assert len(written) == 12 and written == ids(session.sql(sample))
    assert ids(bucket.sample("parts/")) == written


def test_the_shell_takes_its_environment(bucket, delta, monkeypatch, shell_rows):
    set_environment(monkeypatch, bucket.endpoint)
    shell_rows("-c", f"COPY (SELECT id FROM sample_rows('{delta}', 9)) TO '{bucket.url}/out.csv'")
    assert sorted(bucket.get("out.csv").read().split()) == [b"1", b"3", b"id"]


def test_options_go_before_the_environment(bucket, monkeypatch, serve):
    wrong = serve(lambda _: (403, {}, b""))
    set_environment(monkeypatch, wrong.url)
    upper = {f"AWS_{key.upper()}": value for key, value in bucket.options.items()}
    for options in [bucket.options, upper]:
        assert len(bucket.sample("events/", storage_options=options)) == 30
    assert not wrong.log


def test_a_cluster(bucket, delta, monkeypatch, python, shell_rows):
    set_environment(monkeypatch, bucket.endpoint)
    address = python(ENTRY, "scheduler", "--bind", "127.0.0.1:0").stdout.readline().split()[-1]
    assert "listening" in python(ENTRY, "executor", "--scheduler", address).stdout.readline()
    query = f"SELECT id FROM sample_rows('{bucket.url}/events/', 5, seed => 1)"
    both = f"{query} UNION ALL SELECT id + 100 FROM '{delta}' TABLESAMPLE (9 ROWS)"
    lines = shell_rows("--remote", f"df://{address}", "-c", both)
    assert sorted(map(int, lines)) == [*ids(dfs.sql(query)), 101, 103]


def test_a_delta_table(bucket, delta):
    for path in ["t", "t/"]:
        drawn = bucket.sample(path).to_arrow().sort_by("id")
        assert drawn.to_pydict() == {"id": [1, 3], "key": ["a b", "100%"]}
    session = dfs.Session(storage_options=bucket.options)
    assert ids(session.sql(f"SELECT * FROM delta_table('{delta}', version => 0)")) == [1, 2, 3]
    with pytest.warns(dfs.PathWarning, match="Delta Lake"):
        assert ids(bucket.sample("t/*/part-*.parquet")) == [1, 1, 2, 3]


def test_a_table_of_deltalake_brings_its_options(bucket, delta):
    options = {f"aws_{key}": value for key, value in bucket.options.items()}
    table = DeltaTable(delta, version=0, storage_options=options | {"allow_http": "true"})
    assert ids(dfs.sample(table, 9)) == [1, 2, 3]
    plan = dfs.sql("EXPLAIN VERBOSE SELECT * FROM sample_rows(t, 1)", t=table)
    assert not has_a_secret(str(plan.to_arrow().to_pylist()))


def test_an_iceberg_table_brings_its_catalogs_options(bucket, tmp_path, events):
    options = {f"s3.{key.replace('_', '-')}": value for key, value in bucket.options.items()}
    uri = f"sqlite:///{tmp_path}/catalog.db"
    with SqlCatalog("test", uri=uri, warehouse=bucket.url, **options) as catalog:
        catalog.create_namespace("db")
        table = catalog.create_table("db.t", events.schema)
        table.append(events)
        table.delete("id >= 50")
    assert ids(dfs.sample(table, 100)) == list(range(50))
    plan = str(dfs.sql("EXPLAIN SELECT * FROM sample_rows(t, 1)", t=table).to_arrow().to_pylist())
    assert "Parquet" in plan and not has_a_secret(plan)


@pytest.mark.parametrize("path", ["none.parquet", "none/", "events/none*.csv"])
def test_a_missing_object_is_not_found(bucket, path):
    with pytest.raises(FileNotFoundError, match="none") as caught:
        bucket.sample(path)
    assert "\n" not in str(caught.value)


def test_a_missing_bucket_is_named(bucket):
    with pytest.raises((dfs.SamplingError, FileNotFoundError), match="no-such-bucket") as caught:
        dfs.sample("s3://no-such-bucket/events/", 1, storage_options=bucket.options)
    assert "<" not in str(caught.value)


def refuse(request):
    """As S3 does, it echoes what was signed."""
    words = "<Code>AccessDenied</Code><Message>Access Denied</Message>"
    echo = f"<AWSAccessKeyId>{KEY}</AWSAccessKeyId><Request>{request.headers}</Request>"
    return 403, {}, f'<?xml version="1.0"?>\n<Error>{words}{echo}</Error>'.encode()


@pytest.mark.parametrize("path", ["a.parquet", "events/", "events/*.csv"])
def test_a_refusal_is_one_message_with_no_secret(serve, path):
    server = serve(refuse)
    with pytest.raises((dfs.SamplingError, OSError), match="403|Access Denied") as caught:
        dfs.sample(f"s3://lake/{path}", 1, storage_options=options_for(server.url))
    message = str(caught.value)
    assert f"s3://lake/{path}" in message and "\n" not in message and not has_a_secret(message)
    assert len(server.log) <= 3


@pytest.mark.filterwarnings("ignore::datafusion_sampling.PathWarning")
@pytest.mark.parametrize("path", ["s3://lake/out.csv", "s3://lake/out.parquet"])
def test_a_refused_copy_gives_the_reason(serve, path):
    session = dfs.Session(storage_options=options_for(serve(refuse).url))
    with pytest.raises((dfs.SamplingError, OSError), match=path.rpartition("/")[2]) as caught:
        session.sql(f"COPY (SELECT 1) TO '{path}'")
    message = str(caught.value)
    assert "bug" not in message and "\n" not in message and not has_a_secret(message)


def test_the_shell_shows_no_secret_of_its_environment(serve, monkeypatch, dfsample):
    set_environment(monkeypatch, serve(refuse).url)
    status, output, errors = dfsample("-q", "-c", "SELECT * FROM 's3://lake/events/'")
    assert status == 1 and "Access Denied" in errors and len(errors.splitlines()) == 1
    assert not has_a_secret(output + errors)


@pytest.mark.parametrize("path", ["a.parquet", "events/"])
def test_an_unreachable_endpoint_is_not_tried_again(path):
    # A port that is bound but does not listen refuses connections.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        options = options_for(f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises((dfs.SamplingError, OSError), match="cannot reach 127.0.0.1") as caught:
            dfs.sample(f"s3://lake/{path}", 1, storage_options=options)
    message = str(caught.value)
    assert "retries" not in message and "\n" not in message and not has_a_secret(message)


def test_a_503_is_tried_again(bucket, serve):
    seen = set()

    def fail_once(request):
        key = (request.command, request.path)
        is_new = key not in seen
        seen.add(key)
        return (503, {}, b"") if is_new else bucket.forward(request)

    proxy = serve(fail_once)
    assert ids(bucket.sample("events/", storage_options=options_for(proxy.url))) == list(range(30))
    assert sum(status == 503 for _, _, status, _ in proxy.log) >= 4


def test_plans_and_reprs_have_no_secret(bucket, delta):
    session = dfs.Session(storage_options=bucket.options)
    for path in [f"{bucket.url}/events/", delta]:
        for explain in ["EXPLAIN VERBOSE", "EXPLAIN ANALYZE"]:
            result = session.sql(f"{explain} SELECT * FROM sample_rows('{path}', 1)")
            shown = f"{result.to_arrow().to_pylist()} {result!r} {session!r} {vars(session)}"
            assert len(result) > 0 and not has_a_secret(shown)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"secret": SECRET}, "'secret', which no store knows"),
        ({"token": f"{TOKEN}\n"}, "line break"),
    ],
)
def test_bad_options_are_refused(serve, more, message):
    server = serve(refuse)
    with pytest.raises(dfs.SamplingError, match=message) as caught:
        dfs.sample("s3://lake/a.parquet", 1, storage_options=options_for(server.url) | more)
    assert not server.log and not has_a_secret(str(caught.value))


def test_http_is_read_by_ranges(serve, large_parquet):
    files = {"/a.parquet": large_parquet, "/a.csv": b"id\n1\n2\n"}
    server = serve(lambda own: own.file(files[own.path]) if own.path in files else (404, {}, b""))
    drawn = dfs.sample(f"{server.url}/a.parquet", 3).to_arrow().to_pylist()
    assert len(drawn) == 3 and all(row["text"].startswith(f"{row['id']} ") for row in drawn)
    assert server.bytes_sent() < len(large_parquet) / 4
    assert ids(dfs.sample(f"{server.url}/a.csv", 5)) == [1, 2]
    with pytest.raises(FileNotFoundError, match="none.parquet"):
        dfs.sample(f"{server.url}/none.parquet", 1)


def test_an_error_leaves_out_a_urls_password_and_signature(serve):
    host = serve(lambda _: (403, {}, b"")).url.removeprefix("http://")
    with pytest.raises((dfs.SamplingError, OSError), match="a.parquet") as caught:
        dfs.sample(f"http://me:{SECRET}@{host}/a.parquet?signature={TOKEN}", 1)
    assert not has_a_secret(str(caught.value))


def azure_listing(files):
    blobs = "".join(
        f"<Blob><Name>{name}</Name><Properties><Content-Length>{len(content)}</Content-Length>"
        "<Last-Modified>Thu, 01 Jan 2026 00:00:00 GMT</Last-Modified>"
        '<Content-Type>binary</Content-Type><Etag>"1"</Etag></Properties></Blob>'
        for name, content in files.items()
    )
    return f"<EnumerationResults><Blobs>{blobs}</Blobs></EnumerationResults>"


def google_listing(files):
    objects = "".join(
        f'<Contents><Key>{name}</Key><Size>{len(content)}</Size><ETag>"1"</ETag>'
        "<LastModified>2026-01-01T00:00:00Z</LastModified></Contents>"
        for name, content in files.items()
    )
    return f"<ListBucketResult>{objects}</ListBucketResult>"


@pytest.mark.parametrize("root", ["gs://{}", "az://{}", "abfss://{}@account.dfs.core.windows.net"])
def test_google_and_azure(serve, root):
    is_google = root.startswith("gs")
    containers = {
        "one": {"t/a.parquet": parquet_of([1, 2]), "t/b.parquet": parquet_of([3])},
        "two": {"t/a.parquet": parquet_of([7, 8])},
    }

    def answer(request):
        url = urlsplit(request.path)
        container, _, name = unquote(url.path).lstrip("/").partition("/")
        files = containers[container]
        if name:
            return request.file(files[name]) if name in files else (404, {}, b"")
        [prefix] = parse_qs(url.query).get("prefix", [""])
        listed = {name: own for name, own in files.items() if name.startswith(prefix)}
        return 200, {}, (google_listing if is_google else azure_listing)(listed).encode()

    url = serve(answer).url
    if is_google:
        account = dict.fromkeys(["private_key", "private_key_id", "client_email"], "")
        account |= {"gcs_base_url": url, "disable_oauth": True}
        options = {"service_account_key": json.dumps(account)}
    else:
        key = base64.b64encode(SECRET.encode()).decode()
        options = {"account_name": "account", "account_key": key, "endpoint": url}
    session = dfs.Session(storage_options=options | {"allow_http": True})
    for container, path, expected in [("one", "t/", [1, 2, 3]), ("two", "t/a.parquet", [7, 8])]:
        query = f"SELECT * FROM '{root.format(container)}/{path}' TABLESAMPLE (5 ROWS)"
        assert ids(session.sql(query)) == expected
