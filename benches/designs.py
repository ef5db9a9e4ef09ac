#!/usr/bin/env python3
"""Times budgets, totals, balanced splits and shuffles, each against its nearest plainer form.

    pip install duckdb chdb numpy polars pyarrow tpchgen-cli
    benches/designs.py path/to/dfsample [NAME ...]

Prints tables for docs/performance.md. Exits with 1 if a target is missed. `large_shuffle` runs only
if it is named, since it takes minutes and spills 100 million rows to the temporary folder.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from math import inf
from pathlib import Path

from peers import Shell, lineitem, table
from quotas import SHARES, drained
from tables import rows_of


@dataclass(frozen=True)
class Pair:
    """A source, the one that it is timed against, and how many times as long it may take."""

    ours: str
    nearest: str
    most: float = 1.2


def balanced(options: str, nearest: str | None = None) -> Pair:
    return Pair(
        f"split_rows(t, {SHARES}, {options}, balanced => true)",
        f"split_rows(t, {SHARES}, {nearest or options})",
    )


BY_PRICE, BY_MODE = "weight => l_extendedprice", "strata => l_shipmode"
WEIGHTED = f"sample_rows(t, 100, {BY_PRICE})"
PAIRS = {
    # A row's quantity is 25.5 on average, and 33.7 if rows are drawn by price.
    "budget": Pair("sample_rows(t, budget => 2550, cost => l_quantity)", WEIGHTED, 2),
    "weighted_budget": Pair(
        f"sample_rows(t, budget => 3370, cost => l_quantity, {BY_PRICE})", WEIGHTED, 2
    ),
    "total": Pair(
        f"sample_rows(t, total => 3000, {BY_MODE})",
        f"sample_rows(t, fraction => 0.0001, {BY_MODE})",
    ),
    "balanced": balanced(BY_MODE),
    # Only a balanced split lets a unit span strata, so the other has seven strata of whole units.
    "balanced_units": balanced(
        f"unit => l_suppkey, {BY_MODE}", "unit => l_suppkey, strata => l_suppkey % 7"
    ),
    "balanced_small_units": balanced("unit => l_orderkey"),
    "counts": Pair(
        f"split_rows(t, {{train: NULL, valid: 1000, test: 1000}}, {BY_MODE})",
        f"split_rows(t, {SHARES}, {BY_MODE})",
    ),
    "proportional": Pair(f"sample_rows(t, 100, {BY_PRICE}, proportional => true)", WEIGHTED, inf),
}

LIMIT_MB, MOST_OVER_COPY = 500, 1.5
ROWS_FOR_EACH_SCALE = 2_000_000
# Each program prints its statement's seconds and its peak megabytes.
IN_SHELL = """
import growth, sys
binary, limit, sql = sys.argv[1:]
print(*growth.time_and_memory(binary, '.', ('-m', limit + 'm'), sql))
"""
IN_DUCKDB = """
import duckdb, re, sys, timeit
_, limit, sql = sys.argv[1:]
duckdb.execute('SET enable_progress_bar = false')
if limit != 'None':
    duckdb.execute(f"SET memory_limit = '{limit}MiB'")
seconds = timeit.timeit(lambda: duckdb.execute(sql), number=1)
print(seconds, int(re.findall(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[0]) / 1000)
"""


@dataclass(frozen=True)
class Copy:
    """One way to write the rows to a Parquet file, with the engine's default compression."""

    program: str
    query: str
    limit: int | None = LIMIT_MB


ALL_ROWS = "SELECT * FROM 'rows/*.parquet'"
PLAIN, SHUFFLE = "plain `COPY`", "`shuffle => true`"
COPIES = {
    PLAIN: Copy(IN_SHELL, ALL_ROWS),
    SHUFFLE: Copy(
        IN_SHELL, "SELECT * FROM sample_rows('rows/*.parquet', fraction => 1, shuffle => true)"
    ),
    "`ORDER BY random()`": Copy(IN_SHELL, f"{ALL_ROWS} ORDER BY random()"),
    "DuckDB": Copy(IN_DUCKDB, f"{ALL_ROWS} ORDER BY random()"),
    "DuckDB with no limit": Copy(IN_DUCKDB, f"{ALL_ROWS} ORDER BY random()", None),
}


def pairs(names: list[str], shell: Shell) -> bool:
    rows, met = [], True
    for name in names:
        pair = PAIRS[name]
        ours, nearest = shell.seconds([drained(pair.ours), drained(pair.nearest)])
        met &= ours <= pair.most * nearest
        target = "" if pair.most == inf else f"{pair.most:g}"
        rows.append([name, f"{ours:.3f}", f"{nearest:.3f}", f"{ours / nearest:.2f}", target])
    table("job, seconds, its nearest form, over that, target", rows)
    return met


def written(copy: Copy, binary: Path, folder: Path, rows: int) -> tuple[float, float]:
    """The seconds and peak megabytes, or infinities if it fails, as a sort in little memory may.

    It runs under a small process, since a child's peak starts at its parent's.
    """
    target = folder / "out.parquet"
    sql = f"COPY ({copy.query}) TO '{target.name}'"
    command = [sys.executable, "-B", "-c", copy.program, str(binary), str(copy.limit), sql]
    # What a failed run has spilled is then removed with the folder.
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).resolve().parent), "TMPDIR": str(folder)}
    process = subprocess.run(command, check=False, cwd=folder, env=env, stdout=subprocess.PIPE)
    if not process.returncode and rows_of(target, "count(*)").fetchall() != [(rows,)]:
        sys.exit(f"This did not write {rows:,} rows: {sql}")
    target.unlink(missing_ok=True)
    seconds, megabytes = (inf, inf) if process.returncode else map(float, process.stdout.split())
    return seconds, megabytes


def copies(names: list[str], shell: Shell, rows: int, files: int) -> dict[str, tuple[float, float]]:
    """Each way's best seconds and highest peak, for this many files of the table's first rows."""
    with tempfile.TemporaryDirectory() as name:
        folder, binary = Path(name), shell.binary.resolve()
        first = folder / "rows" / "0.parquet"
        first.parent.mkdir()
        rows_of(Path(shell.table), rest=f"LIMIT {rows}").write_parquet(str(first))
        for number in range(1, files):
            os.link(first, first.with_stem(str(number)))
        turns = [
            {way: written(COPIES[way], binary, folder, rows * files) for way in names}
            for _ in range(shell.runs)
        ]
    return {
        way: (min(turn[way][0] for turn in turns), max(turn[way][1] for turn in turns))
        for way in names
    }


def cell(figure: float, digits: int) -> str:
    return f"{figure:.{digits}f}" if figure < inf else "failed"


def shuffle(shell: Shell, rows: int) -> bool:
    figures = copies(list(COPIES), shell, rows, 1)
    plain = figures[PLAIN][0]
    cells = [
        [way, cell(seconds, 2), cell(seconds / plain, 2), cell(megabytes, 0)]
        for way, (seconds, megabytes) in figures.items()
    ]
    table(f"{rows:,} rows in {LIMIT_MB} MiB, seconds, over a plain copy, peak MB", cells)
    is_finished = max(figures[PLAIN][1], figures[SHUFFLE][1]) < inf
    return is_finished and figures[SHUFFLE][0] <= MOST_OVER_COPY * plain


def large_shuffle(shell: Shell, rows: int) -> bool:
    once = Shell(shell.binary, shell.table, 1)
    (_, unsorted), (seconds, megabytes) = (
        copies([way], once, rows, files)[way] for way, files in [(PLAIN, 1), (SHUFFLE, 10)]
    )
    cells = [f"{10 * rows:,}", cell(seconds, 1), cell(megabytes, 0), cell(unsorted, 0)]
    table("rows shuffled, seconds, peak MB, that of a plain copy of a tenth", [cells])
    # The limit does not count the shell itself, or all of its reader's and writer's buffers.
    return megabytes <= LIMIT_MB * 2**20 / 1e6 + unsorted < inf


def main() -> int:
    usual = [*PAIRS, "shuffle"]
    known = [*usual, "large_shuffle"]
    parser = argparse.ArgumentParser(description="Times budgets, totals, splits and shuffles.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("names", nargs="*", default=usual, help=", ".join(known))
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "tpch"))
    parser.add_argument("--scale", type=float, default=5)
    parser.add_argument("--runs", type=int, default=2)
    options = parser.parse_intermixed_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    shell = Shell(options.binary, lineitem(options.folder, options.scale), options.runs)
    rows = round(ROWS_FOR_EACH_SCALE * options.scale)
    met = pairs([name for name in PAIRS if name in options.names], shell)
    met &= "shuffle" not in options.names or shuffle(shell, rows)
    met &= "large_shuffle" not in options.names or large_shuffle(shell, rows)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
