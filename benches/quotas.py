#!/usr/bin/env python3
"""Times splits and fractions, and runs them in little memory.

    pip install duckdb chdb polars tpchgen-cli
    benches/quotas.py path/to/dfsample

Prints tables for docs/performance.md. Exits with 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import duckdb
from peers import Shell, lineitem, table

SHARES = "{train: 0.8, valid: 0.1, test: 0.1}"
SPLITS = [
    (SHARES, ""),
    (SHARES, "l_shipmode"),
    (SHARES, "l_suppkey % 100"),
    ("10", "l_suppkey % 100"),
]
MOST_OVER_SCAN, LEAST_OVER_DUCKDB, MOST_OVER_BERNOULLI = 1.5, 3.0, 1.2
NO_COUNT = "(SELECT value AS id, value % 100 AS g FROM range(30000000))"
NO_ORDER = "(SELECT unnest([value, -value]) AS id, value % 100 AS g FROM range(15000000))"
IN_LITTLE_MEMORY = [
    f"split_rows(t, {SHARES}, strata => l_suppkey % 100)",
    f"split_rows(t, {SHARES}, unit => l_orderkey)",
    "sample_rows(t, fraction => 0.01)",
    "sample_rows(t, fraction => 0.9, weight => l_quantity)",
    f"split_rows({NO_COUNT}, {SHARES}, strata => g)",
    f"sample_rows({NO_COUNT}, fraction => 0.01)",
    f"split_rows({NO_ORDER}, {SHARES}, strata => g)",
]


def drained(source: str) -> str:
    """Computes every column, and prints none."""
    return f"EXPLAIN ANALYZE SELECT * FROM {source}"


def by_row_number(source: Path, parts: str, strata: str) -> float:
    group = f"PARTITION BY {strata}" if strata else ""
    rank = f"(row_number() OVER ({group} ORDER BY draw) - 1) / count(*) OVER ({group})"
    named = "CASE WHEN rank < 0.8 THEN 'train' WHEN rank < 0.9 THEN 'valid' ELSE 'test' END"
    part = named if parts == SHARES else f"1 + floor(rank * {parts})"
    ranked = f"(SELECT *, {rank} AS rank FROM (SELECT *, random() AS draw FROM '{source}'))"
    sql = f"EXPLAIN ANALYZE SELECT * EXCLUDE (draw, rank), {part} AS split FROM {ranked}"
    with duckdb.connect() as duck:
        duck.execute("SET enable_progress_bar = false")
        return timeit.timeit(lambda: duck.execute(sql).fetchall(), number=1)


def splits(shell: Shell, source: Path) -> bool:
    rows, met = [], True
    for parts, strata in SPLITS:
        options = f", strata => {strata}" if strata else ""
        ours, scan = shell.seconds([drained(f"split_rows(t, {parts}{options})"), drained("t")])
        peer = by_row_number(source, parts, strata)
        met &= ours <= MOST_OVER_SCAN * scan and peer >= LEAST_OVER_DUCKDB * ours
        cells = [f"{ours:.2f}", f"{ours / scan:.2f}", f"{peer / ours:.1f}"]
        rows.append(["3 shares" if parts == SHARES else f"{parts} folds", strata, *cells])
    table("parts, strata, seconds, over the scan, speed-up over DuckDB", rows)
    return met


def fraction(shell: Shell) -> bool:
    sources = ["sample_rows(t, fraction => 0.01)", "t TABLESAMPLE BERNOULLI (1)"]
    ours, coin = shell.seconds([drained(source) for source in sources])
    print(f"fraction => 0.01: {ours:.2f} s, {ours / coin:.2f} times BERNOULLI (1)\n")
    return ours <= MOST_OVER_BERNOULLI * coin


def in_little_memory(binary: Path, source: Path) -> bool:
    rows, met = [], True
    create = f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{source}'"
    for sample in IN_LITTLE_MEMORY:
        limits, start = ["-m", "300m", "--mem-pool-type", "fair"], time.perf_counter()
        command = [str(binary), *limits, "-c", create, drained(sample)]
        finished = subprocess.run(command, check=False, stdout=subprocess.DEVNULL).returncode == 0
        met &= finished
        rows.append([f"`{sample}`", f"{time.perf_counter() - start:.1f}" if finished else "failed"])
    table("sample, seconds", rows)
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description="Times splits and fractions.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "tpch"))
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    source = lineitem(options.folder, 5)
    shell = Shell(options.binary, source, options.runs)
    met = [in_little_memory(options.binary, source), fraction(shell), splits(shell, source)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
