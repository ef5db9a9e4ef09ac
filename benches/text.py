#!/usr/bin/env python3
"""Times what the look at every row of a CSV file costs, and the memory that standard input takes.

    pip install duckdb chdb polars tpchgen-cli
    benches/text.py path/to/dfsample

Prints a table for docs/performance.md. Exits with 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

from peers import lineitem, table

MOST_OVER_DATAFUSION = 1.5
MOST_PIPED_MEGABYTES = 200
RUNS = 7
SAMPLES = {
    "10 rows": "SELECT * FROM {} TABLESAMPLE (10 ROWS)",
    "10 weighted rows": "SELECT * FROM sample_rows({}, 10, weight => l_extendedprice)",
}


def run(command: list[str]) -> float:
    """The whole process's seconds."""
    return timeit.timeit(lambda: subprocess.check_output(command), number=1)


def piped_peak(command: list[str], path: Path) -> float:
    """In megabytes. A small process starts it, since a child's peak begins at its parent's size."""
    program = (
        "import resource, subprocess, sys; subprocess.check_output(sys.argv[1:]); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    with subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as cat:
        peak = subprocess.check_output([sys.executable, "-c", program, *command], stdin=cat.stdout)
    return int(peak) / 1000


def main() -> int:
    parser = argparse.ArgumentParser(description="Times samples of a CSV file.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "tpch"))
    options = parser.parse_args()

    def shell(sql: str) -> list[str]:
        return [str(options.binary), "-c", sql]

    source = lineitem(options.folder, 0.5)
    path = source.with_suffix(".csv")
    if not path.exists():
        run(shell(f"COPY (SELECT * FROM '{source}') TO '{path}'"))
    peak = piped_peak(shell(SAMPLES["10 rows"].format("'/dev/stdin'")), path)
    # With this option, the table is DataFusion's reader alone.
    declared = (
        f"CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{path}' "
        "OPTIONS ('format.newlines_in_values' 'false')"
    )
    rows, worst = [], 0.0
    for name, sql in SAMPLES.items():
        commands = shell(sql.format(f"'{path}'")), shell(f"{declared}; {sql.format('t')}")
        ours, bare = map(min, *([run(command) for command in commands] for _ in range(RUNS)))
        rows.append([name, f"{ours:.2f}", f"{ours / bare:.2f}"])
        worst = max(worst, ours / bare)
    table("sample, seconds, over DataFusion's reader alone", rows)
    print(f"{path.stat().st_size / 1e6:.0f} MB on standard input peak at {peak:.0f} MB")
    return int(worst > MOST_OVER_DATAFUSION or peak > MOST_PIPED_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
