#!/usr/bin/env python3
"""Times everyday samples of Parquet as four writers save it, and the cases where skipping is hard.

    pip install duckdb chdb polars pyarrow tpchgen-cli
    benches/files.py path/to/dfsample [everyday | hard | http | NAME ...]

Prints tables for docs/performance.md. Exits with 1 if skipping makes a sample too much slower.
"""

import argparse
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import duckdb
import polars
import pyarrow.dataset
import pyarrow.parquet
from peers import PATHS_OFF, PATHS_ON, Job, Shell, fastest_peer, lineitem, pick, race, table

WRITERS = ("arrow-rs", "pyarrow", "DuckDB", "Polars")
MOST_OVER_PATHS_OFF = 1.15


def copy_with_pyarrow(source: Path, target: Path, statistics: bool) -> None:
    rows = pyarrow.dataset.dataset(source).to_table()
    pyarrow.parquet.write_table(rows, target, write_statistics=statistics)


def write(name: str, source: Path, target: Path) -> None:
    """Each writer keeps its defaults."""
    rows = duckdb.read_parquet(str(source))
    if name in ("pyarrow", "no-statistics"):
        copy_with_pyarrow(source, target, statistics=name == "pyarrow")
    elif name == "DuckDB":
        rows.write_parquet(str(target))
    elif name == "Polars":
        polars.scan_parquet(source).sink_parquet(target)
    elif name == "Hive":
        months = rows.project("*, 'm' || strftime(l_shipdate, '%Y%m') AS month")
        months.write_parquet(str(target), partition_by=["month"])
    elif name == "documents":
        texts = "l_orderkey // 160 AS id, count(*) AS lines, string_agg(l_comment, ' ') AS text"
        documents = rows.aggregate(texts, "id").order("id").to_arrow_table()
        pyarrow.parquet.write_table(documents, target, row_group_size=10_000)
    else:
        one_huge = "CASE WHEN l_orderkey = 7000003 THEN 1e15 ELSE l_extendedprice END::double"
        heavy_tail = "pow(1 + hash(l_orderkey, l_linenumber) % 1000000, -1.5)"
        weights = rows.project(f"l_comment, {one_huge} AS one_huge, {heavy_tail} AS heavy_tail")
        weights.write_parquet(str(target))


def saved(name: str, source: Path) -> Path:
    if name == "arrow-rs":
        return source
    target = source.with_name("hive" if name == "Hive" else f"{name.lower()}.parquet")
    if not target.exists():
        unfinished = target.with_name("unfinished")
        write(name, source, unfinished)
        unfinished.rename(target)
    return target


@dataclass(frozen=True)
class Everyday:
    job: Job
    tables: tuple[str, ...] = ("arrow-rs",)


def some_rows(size: int, condition: str = "") -> Job:
    source = f"(SELECT * FROM t WHERE {condition})" if condition else "t"
    recipes = {
        "DuckDB": f"SELECT * FROM {source} USING SAMPLE {size} ROWS",
        "ClickHouse": f"SELECT * FROM {source} ORDER BY rand() LIMIT {size}",
    }
    return Job(f"SELECT * FROM {source} TABLESAMPLE ({size} ROWS)", None, recipes)


def without_datafusion(sql: str, recipes: dict[str, str]) -> Job:
    return Job(sql, None, {name: text for name, text in recipes.items() if name != "DataFusion"})


def of_keys(keys: str) -> str:
    return f"SELECT * FROM t WHERE l_orderkey IN ({keys})"


ORDERS = "(SELECT l_orderkey FROM t GROUP BY l_orderkey)"
UNITS = {
    "DuckDB": of_keys(f"SELECT * FROM {ORDERS} USING SAMPLE 20 ROWS"),
    "ClickHouse": of_keys(f"SELECT * FROM {ORDERS} ORDER BY rand() LIMIT 20"),
}
BY_AIR = "l_shipmode = 'AIR' AND l_quantity > 20"
WEIGHTED = "SELECT * FROM sample_rows(t, 100, weight => l_extendedprice)"
WEIGHTED_TEXT = "SELECT weighted_sample(l_comment, l_extendedprice, 100) FROM t"
FEW = "SELECT distinct_sample(l_shipdate, 100) FROM t"
DATES = pick("l_shipdate", "t GROUP BY l_shipdate", 100)
EVERYDAY = {
    "rows_100": Everyday(some_rows(100), (*WRITERS, "documents")),
    "rows_1000": Everyday(some_rows(1000), WRITERS),
    "filtered": Everyday(some_rows(100, BY_AIR), WRITERS),
    "rare_filter": Everyday(some_rows(100, "l_suppkey % 1000 = 7")),
    "pruned_filter": Everyday(some_rows(100, "l_orderkey > 24000000")),
    "partition_filter": Everyday(some_rows(100, "month >= 'm199701'"), ("Hive",)),
    "weighted": Everyday(without_datafusion(WEIGHTED, race("*", 100)), WRITERS[:2]),
    "weighted_text": Everyday(without_datafusion(WEIGHTED_TEXT, race("l_comment", 100))),
    "units": Everyday(Job("SELECT * FROM sample_rows(t, 20, unit => l_orderkey)", None, UNITS)),
    "few_values": Everyday(without_datafusion(FEW, DATES), WRITERS[:2]),
}

NO_MATCH = "(SELECT * FROM t WHERE l_suppkey % 2 = 7)"
HARD = [
    ("arrow-rs", "* FROM t TABLESAMPLE (100000 ROWS)"),
    ("arrow-rs", "* FROM t TABLESAMPLE (3000000 ROWS)"),
    ("Polars", "* FROM t TABLESAMPLE BERNOULLI (3)"),
    ("arrow-rs", "l_shipdate FROM t TABLESAMPLE BERNOULLI (3)"),
    ("arrow-rs", "* FROM t TABLESAMPLE BERNOULLI (50)"),
    ("arrow-rs", "* FROM sample_rows(t, 100000, weight => l_extendedprice)"),
    ("arrow-rs", "* FROM sample_rows(t, 2, strata => l_suppkey)"),
    ("arrow-rs", "l_comment FROM sample_rows(t, 1, strata => l_partkey % 100000)"),
    ("arrow-rs", "* FROM sample_rows(t, 3, unit => l_shipmode)"),
    ("arrow-rs", "l_partkey FROM sample_rows(t, 5000, unit => l_partkey)"),
    ("arrow-rs", f"* FROM {NO_MATCH} TABLESAMPLE (100 ROWS)"),
    ("arrow-rs", f"l_suppkey FROM {NO_MATCH} TABLESAMPLE (100 ROWS)"),
    ("arrow-rs", "l_tax FROM (SELECT * FROM t WHERE l_tax = 0.015) TABLESAMPLE (100 ROWS)"),
    ("DuckDB", "l_partkey FROM (SELECT * FROM t WHERE l_partkey % 7 = 0) TABLESAMPLE (9000 ROWS)"),
    ("arrow-rs", "cardinality(weighted_sample(l_partkey, l_extendedprice, 5000)) FROM t"),
    ("arrow-rs", "distinct_sample(l_partkey, 1000) FROM t"),
    ("arrow-rs", "cardinality(distinct_sample(l_suppkey, 10000)) FROM t"),
    ("weights", "* FROM sample_rows(t, 100, weight => one_huge)"),
    ("weights", "weighted_sample(heavy_tail, heavy_tail, 100) FROM t"),
    ("no-statistics", "* FROM sample_rows(t, 100, weight => l_extendedprice)"),
    ("no-statistics", "weighted_sample(l_partkey, l_extendedprice, 100) FROM t"),
]


def everyday(names: list[str], binary: Path, source: Path, runs: int) -> None:
    rows = []
    for name in names:
        for writer in EVERYDAY[name].tables:
            job, shell = EVERYDAY[name].job, Shell(binary, saved(writer, source), runs)
            (ours,), (peer, engine) = shell.seconds([job.sql]), fastest_peer(job, shell)
            cells = [f"{ours:.3f}", f"{shell.megabytes(PATHS_ON, job.sql):.0f}"]
            rows.append([name, writer, *cells, f"{engine} {peer:.2f}", f"{peer / ours:.1f}"])
    table("job, file, seconds, MB read, faster peer, speed-up", rows)


def hard(binary: Path, source: Path, runs: int) -> bool:
    rows, worst = [], 0.0
    for name, query in HARD:
        shell, sql = Shell(binary, saved(name, source), runs), f"SELECT {query}"
        _, on, _, off = shell.seconds([PATHS_ON, sql, PATHS_OFF, sql])
        rows.append([f"`{query}`", name, f"{on:.2f}", f"{on / off:.2f}"])
        worst = max(worst, on / off)
    table("sample, file, seconds, over paths off", rows)
    return worst <= MOST_OVER_PATHS_OFF


def http(binary: Path, source: Path) -> None:
    """One cold query of a server on this machine that waits 20 ms before each answer."""
    size, answers = source.stat().st_size, list[int]()

    class Slow(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def send_head(self) -> range:
            time.sleep(0.02)
            asked = self.headers.get("Range")
            low, _, high = (asked or "bytes=0-").removeprefix("bytes=").partition("-")
            end = int(high) + 1 if high else size
            wanted = range(size)[int(low) : end] if low else range(size)[-int(high) :]
            self.send_response(206 if asked else 200)
            self.send_header("Content-Length", str(len(wanted)))
            self.send_header("Content-Range", f"bytes {wanted[0]}-{wanted[-1]}/{size}")
            self.end_headers()
            return wanted

        def do_HEAD(self) -> None:
            self.send_head()
            answers.append(0)

        def do_GET(self) -> None:
            wanted = self.send_head()
            answers.append(len(wanted))
            with source.open("rb") as file:
                self.connection.sendfile(file, wanted.start, len(wanted))

        def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
            """Prints nothing."""

    class Server(ThreadingHTTPServer):
        request_queue_size = 512

    with Server(("127.0.0.1", 0), Slow) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        shell = Shell(binary, f"http://127.0.0.1:{server.server_port}/t.parquet", 1)
        _, seconds = shell.elapsed([EVERYDAY["rows_100"].job.sql])
        server.shutdown()
    share = sum(answers) / size
    print(f"100 rows over HTTP: {seconds:.2f} s, {len(answers)} requests, {share:.0%} of the bytes")


def main() -> int:
    parser = argparse.ArgumentParser(description="Times samples of Parquet files.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("names", nargs="*", default=["everyday", "hard", "http"])
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "tpch"))
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.names) - {"everyday", "hard", "http", *EVERYDAY}:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    source = lineitem(options.folder, 5)
    names = [name for name in EVERYDAY if {name, "everyday"} & set(options.names)]
    everyday(names, options.binary, source, options.runs)
    if "http" in options.names:
        http(options.binary, source)
    return int("hard" in options.names and not hard(options.binary, source, options.runs))


if __name__ == "__main__":
    sys.exit(main())
