#!/usr/bin/env python3
"""Compares the 95% intervals of many samples with the truth, on the nycflights13 flights table.

    benches/coverage.py path/to/dfsample path/to/flights.parquet

Prints the table for docs/estimates.md. Every sample is seeded, so any build gives the same figures.
"""

import argparse
import subprocess
import tempfile
from dataclasses import dataclass
from math import isnan
from pathlib import Path
from statistics import fmean, stdev


@dataclass(frozen=True)
class Design:
    """A sample, and each argument that can tell the estimates how it was drawn, by its name."""

    source: str
    given: dict[str, str]


def drawn(options: str) -> Design:
    source = f"sample_rows(t, {options}, seed => SEED, design_column => 'd')"
    return Design(source, {"design": "d"})


def both_ways(options: str) -> Design:
    """The same samples, estimated from their design and from their probabilities alone."""
    source = drawn(f"{options}, probability_column => 'p'").source
    return Design(source, {"design": "d", "probability": "p"})


def bernoulli(percent: float) -> Design:
    source = f"t TABLESAMPLE BERNOULLI ({percent}) REPEATABLE (SEED)"
    return Design(source, {"probability": str(percent / 100)})


BY_AIRLINE = "strata => (origin, carrier)"
DESIGNS = {
    "1,000 rows": both_ways("1000"),
    "30 of each stratum": both_ways(f"30, {BY_AIRLINE}"),
    "4% of each stratum": drawn(f"fraction => 0.04, {BY_AIRLINE}"),
    "a `total` of 1,000 over the strata": drawn(f"total => 1000, {BY_AIRLINE}"),
    "1 of each airport and distance": drawn("1, strata => (origin, distance)"),
    "200 aircraft": drawn("200, unit => tailnum"),
    "100 aircraft of short flights, and 100 of long": drawn(
        "100, unit => tailnum, strata => distance > 1000"
    ),
    "1,000 rows by distance": drawn("1000, weight => distance"),
    "the same, `proportional`": drawn("1000, weight => distance, proportional => true"),
    "200 aircraft, `proportional` to distance": drawn(
        "200, unit => tailnum, weight => distance, proportional => true"
    ),
    "a `budget` of a million miles": drawn("budget => 1e6, cost => distance"),
    "`BERNOULLI (4)`": bernoulli(4),
    "`BERNOULLI (0.1)`": bernoulli(0.1),
}
STATISTICS = [("count", ""), ("sum", "distance"), ("sum", "dep_delay"), ("avg", "dep_delay")]
POPULATION = "month = 1 AND tailnum IS NOT NULL"
CONDITION = "origin = 'JFK'"


def run(binary: Path, setup: list[str], queries: list[str]) -> list[list[float]]:
    """Each query's one row. The tables are so small that a second partition only costs time."""
    statements = ["SET datafusion.execution.target_partitions = 1", *setup, *queries]
    with tempfile.NamedTemporaryFile("w", suffix=".sql") as script:
        script.write(";\n".join(statements))
        script.flush()
        command = [str(binary), "-q", "--format", "csv", "-f", script.name]
        lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    rows = lines.splitlines()[1::2]
    assert len(rows) == len(queries)
    return [[float(cell or "nan") for cell in row.split(",")] for row in rows]


def summary(results: list[list[float]], truth: float) -> str:
    """How often the interval holds the truth, and the mean standard error over the true spread.

    A sample with no row to estimate from counts as a miss.
    """
    found = [(estimate, error) for estimate, error in results if not isnan(estimate)]
    rounding = 1e-9 * abs(truth)
    hits = sum(abs(estimate - truth) <= 1.96 * error + rounding for estimate, error in found)
    spread, reported = stdev(own for own, _ in found), fmean(own for _, own in found)
    if spread > rounding:
        ratio = f"{reported / spread:.2f}"
    else:
        ratio = "exact" if reported <= rounding else "∞"
    return f"{hits / len(results):.1%}, {ratio}"


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures the coverage of the intervals.")
    parser.add_argument("binary", type=Path, help="a build of dfsample")
    parser.add_argument("flights", type=Path)
    parser.add_argument("--seeds", type=int, default=1000)
    options = parser.parse_args()
    columns = "origin, carrier, tailnum, distance, dep_delay"
    # Rows that tie in this order are equal, so a seed gives the same values at each run.
    flights = f"SELECT {columns} FROM '{options.flights}' WHERE {POPULATION} ORDER BY {columns}"
    setup = [f"CREATE TABLE t AS {flights}"]
    names = [f"{statistic}({column or '*'})" for statistic, column in STATISTICS]
    (truths,) = run(options.binary, setup, [f"SELECT {', '.join(names)} FROM t WHERE {CONDITION}"])
    print(f"| sample | given | {' | '.join(names)} |\n|{' --- |' * (2 + len(names))}")
    for name, design in DESIGNS.items():
        calls = [
            f"estimate_{statistic}({column and column + ','} {given})"
            for given in design.given.values()
            for statistic, column in STATISTICS
        ]
        named = ", ".join(f"{call} AS e{index}" for index, call in enumerate(calls))
        fields = ", ".join(
            f"e{index}['estimate'], e{index}['standard_error']" for index in range(len(calls))
        )
        sql = f"SELECT {fields} FROM (SELECT {named} FROM {design.source} WHERE {CONDITION})"
        queries = [sql.replace("SEED", str(seed)) for seed in range(options.seeds)]
        rows = run(options.binary, setup, queries)
        for way, label in enumerate(design.given):
            cells = [
                summary([row[2 * index : 2 * index + 2] for row in rows], truth)
                for index, truth in enumerate(truths, way * len(truths))
            ]
            print(f"| {'' if way else name} | {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
