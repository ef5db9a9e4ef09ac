#!/usr/bin/env python3
"""Counts how often the 95% intervals hold the true totals of the nycflights13 flights table.

    benches/coverage.py path/to/dfsample path/to/flights.parquet

Prints the table for docs/estimates.md.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

CHANCE = "seed => SEED, probability_column => 'p'"
# Each design's rows, and the arguments that say how they were drawn.
DESIGNS = {
    "BERNOULLI (1)": ("t TABLESAMPLE BERNOULLI (1) REPEATABLE (SEED)", "0.01"),
    "3,000 rows": (f"sample_rows(t, 3000, {CHANCE})", "p"),
    "3,000 rows by distance": (f"sample_rows(t, 3000, weight => distance, {CHANCE})", "p"),
    "1% of each carrier": (f"sample_rows(t, fraction => 0.01, strata => carrier, {CHANCE})", "p"),
    "200 aircraft": (f"sample_rows(t, 200, unit => tailnum, {CHANCE})", "p, tailnum"),
    "BERNOULLI (0.1)": ("t TABLESAMPLE BERNOULLI (0.1) REPEATABLE (SEED)", "0.001"),
    "BERNOULLI (0.01)": ("t TABLESAMPLE BERNOULLI (0.01) REPEATABLE (SEED)", "0.0001"),
}
STATISTICS = [("count", ""), ("sum", "distance"), ("sum", "dep_delay"), ("avg", "dep_delay")]
CONDITION = "origin = 'JFK' AND tailnum IS NOT NULL"


def run(binary: Path, flights: Path, queries: list[str]) -> list[list[float]]:
    """Each query's one row."""
    columns = "origin, carrier, tailnum, distance, dep_delay"
    create = f"CREATE VIEW t AS SELECT {columns} FROM '{flights}'"
    with tempfile.NamedTemporaryFile("w", suffix=".sql") as script:
        script.write(";\n".join([create, *queries]))
        script.flush()
        command = [str(binary), "-q", "--format", "csv", "-f", script.name]
        lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [[float(cell or "nan") for cell in row.split(",")] for row in lines.splitlines()[1::2]]


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures the coverage of the intervals.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("flights", type=Path)
    parser.add_argument("--seeds", type=int, default=1000)
    options = parser.parse_args()
    names = [f"{statistic}({column or '*'})" for statistic, column in STATISTICS]
    exact = f"SELECT {', '.join(names)} FROM t WHERE {CONDITION}"
    (truths,) = run(options.binary, options.flights, [exact])
    print(f"| sample | {' | '.join(names)} |\n|{' --- |' * (1 + len(names))}")
    for design, (source, drawn) in DESIGNS.items():
        calls = [
            f"estimate_{name}({column and column + ','} {drawn})" for name, column in STATISTICS
        ]
        ends = ", ".join(f"{call}['{end}']" for call in calls for end in ("low", "high"))
        sql = f"SELECT {ends} FROM {source} WHERE {CONDITION}"
        queries = [sql.replace("SEED", str(seed)) for seed in range(options.seeds)]
        rows = run(options.binary, options.flights, queries)
        shares = [
            sum(row[2 * index] <= truth <= row[2 * index + 1] for row in rows) / len(rows)
            for index, truth in enumerate(truths)
        ]
        print(f"| {design} | {' | '.join(f'{share:.1%}' for share in shares)} |", flush=True)


if __name__ == "__main__":
    main()
