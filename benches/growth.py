#!/usr/bin/env python3
"""Shows that time and memory grow no faster than the job, at one and ten times its size.

    benches/growth.py path/to/dfsample [NAME ...]

Prints a table for docs/performance.md, and exits with 1 if a job grows too fast.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

# Ten times the job, with room for noise and for caches that no longer fit.
MOST_GROWTH = 15
# Times below this are mostly noise.
LEAST_SECONDS = 0.01


@dataclass(frozen=True)
class Job:
    size: int
    sql: Callable[[int], str]
    flags: tuple[str, ...] = ()


def nested(depth: int, options: str) -> str:
    source = "range(5000)"
    for level in range(depth):
        source = f"sample_rows({source}, {1000 - level}{options})"
    return f"SELECT count(value) FROM {source}"


def sliding(call: str) -> Job:
    def sql(rows: int) -> str:
        frame = f"{call} OVER (ORDER BY value ROWS {rows} PRECEDING)"
        return f"SELECT count(x) FROM (SELECT {frame} AS x FROM range({rows}))"

    return Job(40_000, sql, ("-b", "1024"))


def zero_bits(length: int) -> Job:
    bits = f"arrow_cast(repeat(chr(0), {length}), 'Binary')"
    count = f"SELECT approx_or_count(value * {8 * length}, {bits})"
    return Job(50_000_000, lambda total: f"{count} FROM range({total // length})")


def grouped(groups: int) -> str:
    samples = f"SELECT uniform_sample(value, 100) AS s FROM range({100 * groups})"
    return f"SELECT sum(array_length(s)) FROM ({samples} GROUP BY value % {groups})"


def share_of_total(rows: int) -> str:
    state = f"SELECT uniform_sample_state(value, {rows}) FROM range({rows})"
    return f"SELECT sum(value / sample_estimate(({state}))) FROM range({rows})"


JOBS = {
    "files": Job(10_000, lambda n: f"SELECT sum(value) FROM 'files{n}/' TABLESAMPLE (50 PERCENT)"),
    "sliding_sample": sliding("uniform_sample(value, 1)"),
    "sliding_max": sliding("max(value)"),
    "scalar_state": Job(100_000, share_of_total),
    "long_bits": zero_bits(5000),
    "short_bits": zero_bits(50),
    "spilled_groups": Job(5_000, grouped, ("-m", "100m")),
    "nested": Job(2, lambda depth: nested(depth, "")),
    "nested_units": Job(2, lambda depth: nested(depth, ", unit => value")),
}


def time_and_memory(
    binary: Path, folder: Path, flags: tuple[str, ...], sql: str
) -> tuple[float, float]:
    """The statement's seconds, and the process's peak megabytes."""
    command = [str(binary), "-p", str(folder), *flags, "-c", sql]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as shell:
        assert shell.stdout is not None
        output = shell.stdout.read()
        _, status, usage = os.wait4(shell.pid, 0)
    if status:
        sys.exit(f"dfsample failed on: {sql}")
    return float(re.findall(r"Elapsed (\S+)", output)[-1]), usage.ru_maxrss / 1000


def write_files(binary: Path, folder: Path, count: int) -> None:
    time_and_memory(binary, folder, (), "COPY (SELECT * FROM range(10)) TO 'one.parquet'")
    (folder / f"files{count}").mkdir()
    for number in range(count):
        shutil.copyfile(folder / "one.parquet", folder / f"files{count}" / f"{number}.parquet")


def main() -> int:
    parser = argparse.ArgumentParser(description="Times jobs at one and ten times their size.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("names", nargs="*", help=", ".join(JOBS))
    options = parser.parse_args()
    print("| job | size | seconds | at ten times | peak MB | at ten times |\n" + "| --- " * 6 + "|")
    too_fast = []
    for name in options.names or JOBS:
        job, figures = JOBS[name], []
        with tempfile.TemporaryDirectory() as folder:
            for size in (job.size, 10 * job.size):
                if name == "files":
                    write_files(options.binary, Path(folder), size)
                arguments = (options.binary, Path(folder), job.flags, job.sql(size))
                figures.append(min(time_and_memory(*arguments) for _ in range(2)))
        (time, memory), (more_time, more_memory) = figures
        cells = f"{time:.3f} | {more_time:.3f} | {memory:.0f} | {more_memory:.0f}"
        print(f"| {name} | {job.size:,} | {cells} |", flush=True)
        if max(more_time / max(time, LEAST_SECONDS), more_memory / memory) > MOST_GROWTH:
            too_fast.append(name)
    if too_fast:
        print(f"These grow too fast: {', '.join(too_fast)}")
    return 1 if too_fast else 0


if __name__ == "__main__":
    sys.exit(main())
