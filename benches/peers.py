#!/usr/bin/env python3
"""Compares dfsample with DuckDB, ClickHouse, Polars and plain DataFusion on TPC-H lineitem.

    pip install duckdb chdb polars tpchgen-cli
    benches/peers.py path/to/dfsample [NAME ...]

Prints the tables of docs/performance.md. Each time is the best of several warm runs, and
each peer reads the file itself.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import chdb.session
import duckdb
import polars

PUSHDOWN_OFF = "SET sampling.pushdown = false"
PUSHDOWN_ON = "SET sampling.pushdown = true"
RACE = "-ln(random()) / l_extendedprice::double"
CLICKHOUSE_RACE = "-log(randCanonical()) / toFloat64(l_extendedprice)"


@dataclass(frozen=True)
class Job:
    """One task as each engine would write it. `scan` only reads the columns that it needs."""

    sql: str
    scan: str | None
    recipes: dict[str, str]
    frame: Callable[[Any], Any] | None = None
    can_skip: bool = False


def pick(column: str, source: str, size: int = 1000) -> dict[str, str]:
    rows = f"(SELECT {column} AS picked FROM {source})"
    return {
        "DataFusion": f"SELECT picked FROM {rows} ORDER BY random() LIMIT {size}",
        "DuckDB": f"SELECT picked FROM {rows} USING SAMPLE {size} ROWS",
        "ClickHouse": f"SELECT groupArraySample({size})(picked) FROM {rows}",
    }


def race(columns: str, size: int) -> dict[str, str]:
    return {
        "DataFusion": f"SELECT {columns}, {RACE} AS arrival FROM t ORDER BY arrival LIMIT {size}",
        "DuckDB": f"SELECT {columns} FROM t ORDER BY {RACE} LIMIT {size}",
        "ClickHouse": f"SELECT {columns} FROM t ORDER BY {CLICKHOUSE_RACE} LIMIT {size}",
    }


def distinct_job(column: str, scan: str) -> Job:
    return Job(
        f"SELECT distinct_sample({column}, 1000) FROM t",
        f"SELECT {scan} FROM t",
        pick(column, f"t GROUP BY {column}"),
        lambda frame: frame.select(polars.col(column).unique().sample(1000)),
    )


def window_job(time: str, width: str, scan: str) -> Job:
    return Job(
        f"SELECT window_sample(l_partkey, {time}, {width}, 1000) FROM t",
        f"SELECT bit_xor(l_partkey), bit_xor({scan}) FROM t",
        pick("l_partkey", f"t WHERE {time} > (SELECT max({time}) FROM t) - {width}"),
        can_skip=True,
    )


def grouped_job(sample: str, scan: str, key: str, clickhouse: str) -> Job:
    def by_supplier(outer: str, inner: str) -> str:
        return f"SELECT {outer} FROM (SELECT {inner} FROM t GROUP BY l_suppkey)"

    keyed = f"(SELECT l_partkey, l_suppkey, {key} AS arrival FROM t)"
    rank = "row_number() OVER (PARTITION BY l_suppkey ORDER BY arrival) AS rank"
    totals = ", ".join(f"max({name})" for name in re.findall(r"AS (\w+)", scan))
    recipes = {
        "DataFusion": f"SELECT count(l_partkey) FROM (SELECT *, {rank} FROM {keyed}) WHERE rank <= 10",
        "DuckDB": by_supplier("sum(len(kept))", f"min_by(l_partkey, {key}, 10) AS kept"),
        "ClickHouse": clickhouse,
    }
    ours = by_supplier("sum(array_length(kept))", f"{sample} AS kept")
    return Job(ours, by_supplier(totals, scan), recipes)


LATE_LINES = "FROM t WHERE l_linenumber > 3"
JOBS = {
    "uniform": Job(
        "SELECT uniform_sample(l_partkey, 1000) FROM t",
        "SELECT bit_xor(l_partkey) FROM t",
        pick("l_partkey", "t"),
        lambda frame: frame.select(polars.col("l_partkey").sample(1000)),
        can_skip=True,
    ),
    "weighted": Job(
        "SELECT weighted_sample(l_partkey, l_extendedprice, 1000) FROM t",
        "SELECT bit_xor(l_partkey), sum(l_extendedprice) FROM t",
        race("l_partkey", 1000),
        can_skip=True,
    ),
    "distinct_int": distinct_job("l_partkey", "bit_xor(l_partkey)"),
    "distinct_text": distinct_job("l_comment", "sum(octet_length(l_comment))"),
    "window_shuffled": window_job("l_shipdate", "INTERVAL '365 days'", "l_shipdate::int"),
    "window_sorted": window_job("l_orderkey", "15000000", "l_orderkey"),
    "or_count": Job(
        "SELECT approx_or_count(l_partkey, l_linenumber > 3) FROM t",
        "SELECT bit_xor(l_partkey), bool_or(l_linenumber > 3) FROM t",
        {
            "DataFusion": f"SELECT approx_distinct(l_partkey) {LATE_LINES}",
            "DuckDB": f"SELECT approx_count_distinct(l_partkey) {LATE_LINES}",
            "ClickHouse": "SELECT uniqIf(l_partkey, l_linenumber > 3) FROM t",
        },
    ),
    "grouped_uniform": grouped_job(
        "uniform_sample(l_partkey, 10)",
        "bit_xor(l_partkey) AS parts",
        "random()",
        "SELECT sum(length(kept)) FROM "
        "(SELECT groupArraySample(10)(l_partkey) AS kept FROM t GROUP BY l_suppkey)",
    ),
    "grouped_weighted": grouped_job(
        "weighted_sample(l_partkey, l_extendedprice, 10)",
        "bit_xor(l_partkey) AS parts, sum(l_extendedprice) AS price",
        RACE,
        "SELECT count() FROM "
        f"(SELECT l_partkey FROM t ORDER BY {CLICKHOUSE_RACE} LIMIT 10 BY l_suppkey)",
    ),
}


def naming(files: str, sql: str) -> str:
    """The query over the files themselves. A view would keep ClickHouse from reading lazily."""
    return re.sub(r"(?<=FROM )t\b|(?<=sample_rows\()t\b", lambda _: files, sql)


def times_in(command: list[str]) -> list[float]:
    """The seconds that the shell gives for each of its statements."""
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [max(float(time), 0.001) for time in re.findall(r"^Elapsed (\S+)", output, re.MULTILINE)]


@dataclass(frozen=True)
class Shell:
    binary: Path
    table: Path | str
    runs: int

    def command(self, statements: list[str]) -> list[str]:
        location = f"{self.table}/" if Path(self.table).is_dir() else self.table
        create = f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{location}'"
        return [str(self.binary), "-c", create, *statements]

    def elapsed(self, statements: list[str]) -> list[float]:
        """Each statement's seconds, after those of the one that opens the table."""
        return times_in(self.command(statements))

    def seconds(self, statements: list[str], runs: int | None = None) -> list[float]:
        """The statements take turns in one process, and the first turn only warms the caches."""
        times = self.elapsed(statements * (1 + (runs or self.runs)))
        count = len(statements)
        return [min(times[1 + count + turn :: count]) for turn in range(count)]

    def megabytes(self, setting: str, sql: str) -> float:
        plan = subprocess.check_output(self.command([setting, f"EXPLAIN ANALYZE {sql}"]), text=True)
        scale = {"": 1e-6, "K": 1e-3, "M": 1.0, "B": 1e3}
        sizes = re.findall(r"bytes_scanned=([\d.]+) ?([KMB]?)", plan)
        return sum(float(size) * scale[unit] for size, unit in sizes)


def fastest_peer(job: Job, shell: Shell) -> tuple[float, str]:
    def best(action: Callable[[], object]) -> float:
        return min(timeit.repeat(action, number=1, repeat=4)[1:])

    times = {}
    if "DataFusion" in job.recipes:
        times["DataFusion"] = shell.seconds([job.recipes["DataFusion"]], 1)[0]
    with duckdb.connect() as duck, chdb.session.Session() as clickhouse:
        duck.execute("SET enable_progress_bar = false")
        in_duckdb = naming(f"'{shell.table}'", job.recipes["DuckDB"])
        times["DuckDB"] = best(lambda: duck.execute(in_duckdb).fetchall())
        in_clickhouse = naming(f"file('{shell.table}')", job.recipes["ClickHouse"])
        times["ClickHouse"] = best(lambda: clickhouse.query(in_clickhouse))
    if frame := job.frame:
        times["Polars"] = best(lambda: frame(polars.scan_parquet(shell.table)).collect())
    return min((time, name) for name, time in times.items())


def table(header: str, rows: list[list[str]]) -> None:
    if not rows:
        return
    lines = [header.split(", "), ["---"] * (header.count(", ") + 1), *rows]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)


def compare(names: list[str], shell: Shell) -> None:
    scanning, skipping = [], []
    for name in names:
        job = JOBS[name]
        statements = [PUSHDOWN_OFF, job.sql, job.scan or "SELECT 1", PUSHDOWN_ON]
        _, off, scan, _, on = shell.seconds([*statements, job.sql if job.can_skip else "SELECT 1"])
        peer, engine = fastest_peer(job, shell)
        versus = f"{engine} {peer:.2f}"
        if job.scan:
            scanning.append([name, f"{off:.3f}", f"{off / scan:.2f}", versus, f"{peer / off:.1f}"])
        if job.can_skip:
            read = [
                f"{shell.megabytes(setting, job.sql):.0f}"
                for setting in (PUSHDOWN_ON, PUSHDOWN_OFF)
            ]
            times = [f"{on:.3f}", f"{off:.3f}"]
            skipping.append([name, *times, " of ".join(read), versus, f"{peer / on:.1f}"])
    table("job, seconds, over the scan, fastest peer, speed-up", scanning)
    table("job, seconds, pushdown off, MB read, fastest peer, speed-up", skipping)


def lineitem(folder: Path, scale: float) -> Path:
    path = folder / f"sf{scale:g}" / "lineitem.parquet"
    if not path.exists():
        generator = Path(sys.executable).parent / "tpchgen-cli"
        options = [f"--scale-factor={scale}", "--tables=lineitem", f"--output-dir={path.parent}"]
        subprocess.run([str(generator), "parquet", *options], check=True)
    return path


def main() -> None:
    extras = ["growth"]
    parser = argparse.ArgumentParser(description="Compares dfsample with its peers.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("names", nargs="*", help=", ".join([*JOBS, *extras]))
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "tpch"))
    parser.add_argument("--scale", type=float, default=5)
    parser.add_argument("--runs", type=int, default=7)
    options = parser.parse_args()
    names = options.names or [*JOBS, *extras]
    if unknown := set(names) - {*JOBS, *extras}:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")

    shell = Shell(options.binary, lineitem(options.folder, options.scale), options.runs)
    compare([name for name in names if name in JOBS], shell)
    if "growth" in names:
        tenth = Shell(options.binary, lineitem(options.folder, options.scale / 10), options.runs)
        sql = "SELECT * FROM t TABLESAMPLE (100 ROWS)"
        small, large = (each.seconds([sql])[0] for each in (tenth, shell))
        print(f"100 rows: {small:.3f} s of a tenth of the table, {large:.3f} s of all of it")


if __name__ == "__main__":
    main()
