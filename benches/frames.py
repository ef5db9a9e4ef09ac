#!/usr/bin/env python3
"""Compares the Python package with its shell, and with sampling in pandas and Polars.

    pip install ./python duckdb chdb pandas polars pyarrow tpchgen-cli
    benches/frames.py path/to/dfsample

Prints tables for docs/performance.md. Exits with 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import datafusion_sampling as dfs
import numpy
import pandas
import polars
from peers import Shell, lineitem, table
from tables import saved

ROWS = 10_000_000
MOST_OVER_SHELL = 1.1
LEAST_OVER_PANDAS = 3.0
MOST_IMPORT_SECONDS = 0.2
FROM_A_PATH = {
    "datafusion_sampling": "library.sample(path, 100)",
    "polars": "library.read_parquet(path).sample(100)",
    "pandas": "library.read_parquet(path, dtype_backend='pyarrow').sample(100)",
}


def best(action: Callable[[], object], runs: int = 5) -> float:
    return min(timeit.repeat(action, number=1, repeat=runs))


def in_new_process(library: str, call: str, path: Path) -> tuple[float, float, float]:
    """The seconds to import, the seconds of the call, and the peak in megabytes."""
    program = f"""
import sys, time
start, path = time.perf_counter(), sys.argv[1]
import {library} as library
imported = time.perf_counter()
{call}
peak = open('/proc/self/status').read().split('VmHWM:')[1].split()[0]
print(imported - start, time.perf_counter() - imported, int(peak) / 1024)"""
    output = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    importing, calling, peak = map(float, output.split())
    return importing, calling, peak


def from_a_path(binary: Path, path: Path) -> bool:
    measured = {
        library: list(map(min, *(in_new_process(library, call, path) for _ in range(3))))
        for library, call in FROM_A_PATH.items()
    }
    rows = [[name, f"{a:.3f}", f"{b:.3f}", f"{c:,.0f}"] for name, (a, b, c) in measured.items()]
    table("100 rows of a path, import seconds, seconds, peak MB", rows)

    # Both start from a path that the session has not seen.
    query, shell = f"SELECT * FROM '{path}' TABLESAMPLE (100 ROWS)", Shell(binary, path, 1)
    pairs = [
        (best(lambda: dfs.sample(path, 100), 1), sum(shell.elapsed([query]))) for _ in range(15)
    ]
    ours, shells = map(min, *pairs)
    print(f"Python takes {ours:.3f} s, and the shell {shells:.3f} s: {ours / shells:.2f} times\n")
    is_quick_to_import = measured["datafusion_sampling"][0] < MOST_IMPORT_SECONDS
    return bool(ours <= MOST_OVER_SHELL * shells and is_quick_to_import)


def in_memory() -> bool:
    random = numpy.random.default_rng(1)
    groups = random.integers(100, size=ROWS)
    frame = pandas.DataFrame(
        {
            "group": groups,
            "name": pandas.Series([f"group {group}" for group in range(100)]).array.take(groups),
            "weight": random.exponential(size=ROWS),
            "value": random.normal(size=ROWS),
        }
    )
    same = polars.from_pandas(frame)
    jobs: dict[str, tuple[dict[str, Any], Callable[[], object]]] = {
        "100 of each of 100 integers": (
            {"size": 100, "strata": "group"},
            lambda: frame.groupby("group").sample(100),
        ),
        "100 of each of 100 strings": (
            {"size": 100, "strata": "name"},
            lambda: frame.groupby("name").sample(100),
        ),
        "1,000 by weight": (
            {"size": 1000, "weight": "weight"},
            lambda: frame.sample(1000, weights="weight"),
        ),
    }

    def seconds(source: Any, options: dict[str, Any]) -> float:
        return best(lambda: dfs.sample(source, **options).to_pandas())

    rows, least = [], float("inf")
    for name, (options, in_pandas) in jobs.items():
        times = [seconds(frame, options), seconds(same, options), best(in_pandas)]
        rows.append([name, *(f"{time:.3f}" for time in times), f"{times[2] / times[0]:.1f}"])
        least = min(least, times[2] / times[0])
    table("sample, of a pandas frame, of a Polars frame, pandas itself, speed-up", rows)
    return least >= LEAST_OVER_PANDAS


def main() -> int:
    parser = argparse.ArgumentParser(description="Times the Python package.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "tpch"))
    options = parser.parse_args()
    # pandas cannot sample the string views that arrow-rs' file asks for.
    met = [from_a_path(options.binary, saved("DuckDB", lineitem(options.folder, 5))), in_memory()]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
