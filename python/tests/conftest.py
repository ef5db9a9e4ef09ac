import os
import random
import subprocess
import sys
import textwrap
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import ENTRY


@pytest.fixture
def events():
    ids = range(1000)
    return pa.table(
        {
            "id": ids,
            "country": [["de", "fr", "jp", "us"][i % 4] for i in ids],
            "visitor": [i // 10 for i in ids],
            "bytes": [float(i % 7) for i in ids],
        }
    )


@pytest.fixture
def python():
    """Starts a program in a new interpreter, and ends it with the test."""
    started = []

    def start(program, *arguments):
        command = [sys.executable, "-B", "-c", textwrap.dedent(program), *map(str, arguments)]
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        started.append(subprocess.Popen(command, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def dfsample(python):
    """Runs the package's command, and gives its status, output and errors."""

    def run(*arguments):
        process = python(ENTRY, *arguments)
        output, errors = process.communicate(timeout=120)
        return process.returncode, output, errors

    return run


@pytest.fixture
def shell_rows(dfsample):
    """Runs statements in the shell, which must not warn, and gives the lines of the one result."""

    def run(*arguments):
        status, output, errors = dfsample("-q", "--format", "csv", *arguments)
        assert (status, errors) == (0, "")
        return output.splitlines()[1:]

    return run


@pytest.fixture
def no_cloud(monkeypatch, tmp_path):
    """Keeps the machine's own credentials, endpoints and proxies from a test and its processes."""
    for name in list(os.environ):
        is_of_a_cloud = name.startswith(("AWS_", "AZURE_", "GOOGLE_", "HF_", "HUGGING"))
        if is_of_a_cloud or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name in ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "HF_HOME"]:
        monkeypatch.setenv(name, str(tmp_path / "nothing"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    monkeypatch.setenv("NO_PROXY", "*")


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, answer):
        super().__init__(("127.0.0.1", 0), Handler)
        self.answer, self.url = answer, f"http://127.0.0.1:{self.server_port}"
        # Each answer's method, path, status and bytes.
        self.log = []

    def bytes_sent(self):
        return sum(size for *_, size in self.log)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def file(self, content):
        """The answer to a request for a file, or for a range of it."""
        headers = {"ETag": '"1"', "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
        if "Range" not in self.headers:
            return 200, headers, content
        low, _, high = self.headers["Range"].removeprefix("bytes=").partition("-")
        whole = range(len(content))
        part = whole[int(low) : int(high or len(content)) + 1] if low else whole[-int(high) :]
        headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{len(content)}"
        return 206, headers, content[part.start : part.stop]

    def handle(self):
        # A client may hang up once it has enough.
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, headers, content = self.server.answer(self)
        sent = b"" if self.command == "HEAD" else content
        self.server.log.append((self.command, self.path, status, len(sent)))
        self.send_response_only(status)
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(sent)

    do_HEAD = do_POST = do_PUT = do_GET


@pytest.fixture
def serve(no_cloud):
    """Serves HTTP on loopback until the test ends. `answer` gives a status, headers and bytes."""
    started = []

    def start(answer):
        started.append(Server(answer))
        threading.Thread(target=started[-1].serve_forever, args=[0.01], daemon=True).start()
        return started[-1]

    yield start
    for server in started:
        server.shutdown()
        server.server_close()


@pytest.fixture(scope="session")
def large_parquet():
    """The bytes of a file of 16 MB with a page index. A row's `text` starts with its `id`."""
    ids, noise, sink = range(80_000), random.Random(1), pa.BufferOutputStream()
    table = pa.table({"id": ids, "text": [f"{i} {noise.randbytes(96).hex()}" for i in ids]})
    pages = {"write_page_index": True, "data_page_size": 8192, "write_batch_size": 50}
    pq.write_table(table, sink, compression="none", use_dictionary=False, **pages)
    return sink.getvalue().to_pybytes()
