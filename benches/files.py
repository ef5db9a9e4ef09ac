#!/usr/bin/env python3
"""Times everyday samples of Parquet as people save it, and the cases where skipping is hard.

    pip install duckdb chdb numpy polars pyarrow tpchgen-cli
    benches/files.py path/to/dfsample [everyday | remote | many | hard | NAME ...]

An everyday sample is the first query of a new session, for each engine, on the file itself. So listing
and footers are timed, and starting the process is not.

Prints tables for docs/performance.md. Exits with 1 if skipping makes a sample too much slower.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import chdb.session
import duckdb
import numpy
import pyarrow.parquet
from peers import (
    PUSHDOWN_OFF,
    PUSHDOWN_ON,
    Job,
    Shell,
    lineitem,
    naming,
    pick,
    race,
    table,
    times_in,
)
from slow_server import serving
from tables import saved

WRITERS = ("arrow-rs", "pyarrow", "DuckDB", "Polars")
SHAPES = ("documents", "chats", "vectors", "events", "wide", "gzip", "version_2")
MANY_FILES = ("small_files", "tenfold")
# A cold file is dropped from the page cache before each run, and a remote one is served slowly.
FAR = ("cold pyarrow", "remote arrow-rs", "remote pyarrow", "remote documents")
LATENCIES = (0.02, 0.1)
SECTIONS = ("everyday", "remote", "many", "hard")
MOST_OVER_ONE_PASS = 1.15
# A run that takes this many seconds is not repeated.
LONG_RUN = 2.0


@dataclass(frozen=True)
class Everyday:
    job: Job
    tables: tuple[str, ...] = ("arrow-rs",)
    # DuckDB can also fetch this many row numbers that were drawn beforehand.
    row_numbers: int = 0


def some_rows(size: int, condition: str = "") -> Job:
    where = f"WHERE {condition}" if condition else ""
    source = f"(SELECT * FROM t {where})" if condition else "t"
    recipes = {
        "DuckDB": f"SELECT * FROM {source} USING SAMPLE {size} ROWS",
        "ClickHouse": f"SELECT * FROM t {where} ORDER BY rand() LIMIT {size}",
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
BY_MODE = "FROM t GROUP BY l_shipmode"
STRATA = Job(
    "SELECT * FROM sample_rows(t, 100, strata => l_shipmode)",
    None,
    {
        "DuckDB": "SELECT unnest(min_by(line, random(), 100)) FROM t AS line GROUP BY l_shipmode",
        "ClickHouse": "SELECT * FROM t WHERE _row_number IN "
        f"(SELECT arrayJoin(groupArraySample(100)(_row_number)) {BY_MODE})",
    },
)
GROUPED_TEXT = Job(
    f"SELECT uniform_sample(l_comment, 10) {BY_MODE}",
    None,
    {
        "DuckDB": f"SELECT min_by(l_comment, random(), 10) {BY_MODE}",
        "ClickHouse": f"SELECT groupArraySample(10)(l_comment) {BY_MODE}",
    },
)
EVERYDAY = {
    "rows_100": Everyday(some_rows(100), (*WRITERS, *SHAPES, *MANY_FILES, *FAR), 100),
    "rows_1000": Everyday(some_rows(1000), WRITERS, 1000),
    "filtered": Everyday(some_rows(100, BY_AIR), WRITERS),
    "rare_filter": Everyday(some_rows(100, "l_suppkey % 1000 = 7")),
    "pruned_filter": Everyday(some_rows(100, "l_orderkey > 24000000")),
    "partition_filter": Everyday(some_rows(100, "month >= 'm199701'"), ("Hive",)),
    "weighted": Everyday(without_datafusion(WEIGHTED, race("*", 100)), WRITERS[:2]),
    "weighted_text": Everyday(without_datafusion(WEIGHTED_TEXT, race("l_comment", 100))),
    "strata": Everyday(STRATA, ("pyarrow",)),
    "grouped_text": Everyday(GROUPED_TEXT),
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


def in_duckdb(sql: str) -> float:
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as session:
        session.execute("SET enable_progress_bar = false")
        return timeit.timeit(lambda: session.sql(sql).to_arrow_table(), number=1)


def in_clickhouse(sql: str) -> float:
    with chdb.session.Session() as session:
        return timeit.timeit(lambda: session.query(sql, "Null"), number=1)


def by_row_numbers(file: Path, count: int) -> float:
    rows = pyarrow.parquet.read_metadata(file).num_rows
    numbers = ", ".join(map(str, numpy.random.default_rng().choice(rows, count, replace=False)))
    return in_duckdb(f"SELECT * FROM '{file}' WHERE file_row_number IN ({numbers})")


def cache(path: Path, is_cold: bool) -> None:
    """Puts a table's files in the page cache, or takes them out."""
    for name in path.rglob("*.parquet") if path.is_dir() else [path]:
        with name.open("rb", buffering=0) as file:
            if is_cold:
                os.fsync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            while not is_cold and file.read(1 << 24):
                pass


def first_query(work: Everyday, name: str, binary: Path, source: Path, runs: int) -> list[str]:
    """Our seconds, the fastest peer's, and the speed-up. The engines take turns."""
    place, _, writer = name.rpartition(" ")
    path, job = saved(writer, source), work.job
    files = f"{path}/{'*/' if writer == 'Hive' else ''}*.parquet" if path.is_dir() else str(path)
    with ExitStack() as stack:
        if place == "remote":
            files = stack.enter_context(serving(path)).url
        in_files = f"url('{files}', Parquet)" if place == "remote" else f"file('{files}')"
        ours = [str(binary), "--maxrows", "0", "-c", naming(f"'{files}'", job.sql)]
        engines: dict[str, Callable[[], float]] = {
            "ours": lambda: times_in(ours)[0],
            "ClickHouse": lambda: in_clickhouse(naming(in_files, job.recipes["ClickHouse"])),
        }
        # DuckDB reads HTTP only with an extension that it would have to download.
        if place != "remote":
            engines["DuckDB"] = lambda: in_duckdb(naming(f"'{files}'", job.recipes["DuckDB"]))
            if work.row_numbers and path.is_file():
                engines["DuckDB by row numbers"] = lambda: by_row_numbers(path, work.row_numbers)
        best: dict[str, float] = {}
        cache(path, is_cold=False)
        for _ in range(runs):
            for engine, run in engines.items():
                if best.get(engine, 0) < LONG_RUN:
                    if place == "cold":
                        cache(path, is_cold=True)
                    best[engine] = min(run(), best.get(engine, float("inf")))
    seconds = best.pop("ours")
    peer = min(best, key=best.__getitem__)
    return [f"{seconds:.3f}", f"{peer} {best[peer]:.2f}", f"{best[peer] / seconds:.1f}"]


def everyday(names: list[str], binary: Path, source: Path, runs: int) -> None:
    rows = [
        [name, writer, *first_query(EVERYDAY[name], writer, binary, source, runs)]
        for name in names
        for writer in EVERYDAY[name].tables
    ]
    table("job, file, seconds, fastest peer, speed-up", rows)


def remote(binary: Path, source: Path) -> bool:
    """What a sample asks of a store, and whether it beats one pass at a long latency too."""
    rows, is_faster = [], True
    for name in (name.removeprefix("remote ") for name in FAR if name.startswith("remote ")):
        path = saved(name, source)
        cache(path, is_cold=False)
        for latency in LATENCIES:
            with serving(path, latency) as server:
                sql = naming(f"'{server.url}'", some_rows(100).sql)
                seconds = times_in([str(binary), "--maxrows", "0", "-c", sql])[0]
                requests, share = len(server.answers), sum(server.answers) / path.stat().st_size
                one_pass = times_in([str(binary), "--maxrows", "0", "-c", PUSHDOWN_OFF, sql])[1]
            cells = [f"{seconds:.2f}", f"{requests:,}", f"{share:.0%}", f"{one_pass:.1f}"]
            rows.append([name, f"{1000 * latency:.0f}", *cells])
            is_faster &= seconds <= one_pass
    table("file, ms for a request, seconds, requests, bytes, one pass", rows)
    return is_faster


def in_small_process(binary: Path, folder: Path, sql: str) -> tuple[float, float]:
    """A child's peak memory starts at its parent's, and this process holds the peers."""
    code = "import growth, sys; print(*growth.time_and_memory(*sys.argv[1:3], (), sys.argv[3]))"
    command = [sys.executable, "-B", "-c", code, str(binary.resolve()), str(folder.resolve()), sql]
    seconds, megabytes = subprocess.check_output(command, cwd=Path(__file__).parent).split()
    return float(seconds), float(megabytes)


def many(binary: Path, source: Path, runs: int) -> None:
    rows = []
    for name in ("small_files", "more_small_files"):
        path = saved(name, source)
        cache(path, is_cold=False)
        sql = naming(f"'{path}/*.parquet'", some_rows(100).sql)
        seconds, megabytes = min(in_small_process(binary, path, sql) for _ in range(runs))
        rows.append([f"{len(list(path.iterdir())):,}", f"{seconds:.3f}", f"{megabytes:.0f}"])
    table("files, seconds, peak MB", rows)


def hard(binary: Path, source: Path, runs: int) -> bool:
    rows, worst = [], 0.0
    for name, query in HARD:
        shell, sql = Shell(binary, saved(name, source), runs), f"SELECT {query}"
        _, on, _, off = shell.seconds([PUSHDOWN_ON, sql, PUSHDOWN_OFF, sql])
        rows.append([f"`{query}`", name, f"{on:.2f}", f"{on / off:.2f}"])
        worst = max(worst, on / off)
    table("sample, file, seconds, over one pass", rows)
    return worst <= MOST_OVER_ONE_PASS


def main() -> int:
    parser = argparse.ArgumentParser(description="Times samples of Parquet files.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("names", nargs="*", default=SECTIONS)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "tpch"))
    parser.add_argument("--runs", type=int, default=4)
    options = parser.parse_args()
    if unknown := set(options.names) - {*SECTIONS, *EVERYDAY}:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    source = lineitem(options.folder, 5)
    names = [name for name in EVERYDAY if {name, "everyday"} & set(options.names)]
    everyday(names, options.binary, source, options.runs)
    is_met = "remote" not in options.names or remote(options.binary, source)
    if "many" in options.names:
        many(options.binary, source, options.runs)
    is_met &= "hard" not in options.names or hard(options.binary, source, options.runs)
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
