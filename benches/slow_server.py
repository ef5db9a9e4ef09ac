"""A file over HTTP on this machine, about as slow as an object store."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

LATENCY = 0.02
BYTES_A_SECOND = 100e6


class Server(ThreadingHTTPServer):
    request_queue_size = 512

    def __init__(self, file: Path, latency: float) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.file, self.latency = file, latency
        self.url = f"http://127.0.0.1:{self.server_port}/{file.name}"
        self.answers: list[int] = []
        self.link, self.busy_until = threading.Lock(), 0.0

    def wait_to_send(self, length: int) -> None:
        """Answers share one link, in the order of their requests."""
        with self.link:
            self.answers.append(length)
            start = max(self.busy_until, time.monotonic() + self.latency)
            end = self.busy_until = start + length / BYTES_A_SECOND
        time.sleep(max(0, end - time.monotonic()))


class Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def send_head(self, has_body: bool) -> range:
        size, asked = self.server.file.stat().st_size, self.headers.get("Range")
        low, _, high = (asked or "bytes=0-").removeprefix("bytes=").partition("-")
        end = int(high) + 1 if high else size
        wanted = range(size)[int(low) : end] if low else range(size)[-int(high) :]
        self.server.wait_to_send(len(wanted) * has_body)
        self.send_response(206 if asked else 200)
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(len(wanted)))
        self.send_header("Content-Range", f"bytes {wanted[0]}-{wanted[-1]}/{size}")
        self.end_headers()
        return wanted

    def do_HEAD(self) -> None:
        self.send_head(has_body=False)

    def do_GET(self) -> None:
        wanted = self.send_head(has_body=True)
        # A client may hang up once it has enough.
        with self.server.file.open("rb") as file, suppress(ConnectionError):
            self.connection.sendfile(file, wanted.start, len(wanted))

    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        """Prints nothing."""


@contextmanager
def serving(file: Path, latency: float = LATENCY) -> Iterator[Server]:
    with Server(file, latency) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()
