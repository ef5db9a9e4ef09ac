#!/usr/bin/env python3
"""Times 100 rows of a Delta table of many files, against the ways that deltalake offers.

    pip install deltalake numpy pyarrow
    benches/delta.py path/to/dfsample

Every run starts from the table's path, so reading the log is timed. Starting the process is not. The
files that the shell opens are counted with strace.

Prints tables for docs/performance.md. Exits with 1 if a target is missed.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy
import pyarrow
import pyarrow.parquet
from deltalake import DeltaTable, QueryBuilder, write_deltalake

SIZE = 100
ROWS_IN_A_FILE = 10_000
FILES_IN_A_COMMIT = 100
MOST_FILES_OPENED = 150
LEAST_SPEED_UP = 20
# A run that takes this many seconds is not repeated.
LONG_RUN = 5.0


def events(hours: range) -> Any:
    ids = numpy.arange(hours.start * ROWS_IN_A_FILE, hours.stop * ROWS_IN_A_FILE)
    random, step = numpy.random.default_rng(hours.start), 3_600_000_000 // ROWS_IN_A_FILE
    pages = pyarrow.array([f"/items/{number}" for number in range(1000)])
    countries = pyarrow.array(["br", "de", "fr", "in", "jp", "us"])
    columns = {
        "id": ids,
        "hour": (ids // ROWS_IN_A_FILE).astype("int32"),
        "at": pyarrow.array(1_767_225_600_000_000 + ids * step, pyarrow.timestamp("us", "UTC")),
        "visitor": random.integers(1_000_000, size=len(ids), dtype="int32"),
        "country": countries.take(random.integers(len(countries), size=len(ids))),
        "page": pages.take(random.zipf(1.3, len(ids)) % len(pages)),
        "amount": random.lognormal(3, 1, len(ids)).round(2),
    }
    return pyarrow.table(columns)


def saved(folder: Path, files: int) -> Path:
    """A table with a file for each hour, and a checkpoint. It is written once."""
    path, unfinished = folder / f"events-{files}", folder / f"unfinished-{files}"
    if not path.exists():
        shutil.rmtree(unfinished, ignore_errors=True)
        for start in range(0, files, FILES_IN_A_COMMIT):
            hours = range(start, min(start + FILES_IN_A_COMMIT, files))
            write_deltalake(unfinished, events(hours), mode="append", partition_by=["hour"])
        DeltaTable(unfinished).create_checkpoint()
        unfinished.rename(path)
    return path.resolve()


def positions(rows: int) -> Any:
    return numpy.sort(numpy.random.default_rng().choice(rows, SIZE, replace=False))


def read_and_take(path: Path) -> Any:
    whole = DeltaTable(path).to_pyarrow_table(engine="datafusion")
    # `take` would first copy each column into one piece.
    return pyarrow.concat_tables(whole.slice(at, 1) for at in positions(len(whole)))


def take_of_dataset(path: Path) -> Any:
    table = DeltaTable(path)
    return table.to_pyarrow_dataset().take(positions(table.count()))


def order_by_random(path: Path) -> Any:
    query = QueryBuilder().register("t", DeltaTable(path))
    return pyarrow.table(query.execute(f"SELECT * FROM t ORDER BY random() LIMIT {SIZE}"))


def by_the_logs_counts(path: Path) -> Any:
    """It is right only with no deletion vectors and no column mapping, and leaves out `hour`."""
    files = pyarrow.table(DeltaTable(path).get_add_actions())
    starts = numpy.cumsum([0, *files["num_records"].to_pylist()])
    drawn = positions(starts[-1])
    owners = numpy.searchsorted(starts, drawn, "right") - 1
    return pyarrow.concat_tables(
        pyarrow.parquet.ParquetFile(path / unquote(files["path"][owner].as_py()))
        .read()
        .take(drawn[owners == owner] - starts[owner])
        for owner in numpy.unique(owners)
    )


# The target is against the fastest of these. `by_the_logs_counts` does not read with deltalake.
READERS = {
    "`to_pyarrow_table`, and 100 of its rows": read_and_take,
    "`to_pyarrow_dataset().take`": take_of_dataset,
    "`QueryBuilder`, with `ORDER BY random()`": order_by_random,
}


def in_python(recipe: Callable[[Path], Any], path: Path) -> float:
    start = timeit.default_timer()
    if len(recipe(path)) != SIZE:
        sys.exit(f"{recipe.__name__} did not give {SIZE} rows")
    return timeit.default_timer() - start


def in_shell(command: list[str]) -> float:
    output = subprocess.check_output(command, text=True)
    [seconds] = re.findall(r"^Elapsed (\S+)", output, re.MULTILINE)
    if not re.search(rf"^{SIZE} row", output, re.MULTILINE):
        sys.exit(f"the shell did not give {SIZE} rows:\n{output}")
    return max(float(seconds), 0.001)


def data_files_opened(command: list[str]) -> int:
    with tempfile.NamedTemporaryFile("r") as trace:
        in_shell(["strace", "-f", "-e", "trace=/^open", "-o", trace.name, *command])
        opened = set(re.findall(r'hour=\d+/[^"]+\.parquet', trace.read()))
    if not opened:
        sys.exit("strace saw no data file being opened")
    return len(opened)


def best(run: Callable[[], float], runs: int) -> float:
    seconds = [run()]
    while len(seconds) < runs and min(seconds) < LONG_RUN:
        seconds.append(run())
    return min(seconds)


def main() -> int:
    parser = argparse.ArgumentParser(description="Times a sample of a Delta table.")
    parser.add_argument("binary", type=Path, help="a release build of dfsample")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "delta"))
    parser.add_argument("--files", type=int, default=5000)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    if not shutil.which("strace"):
        parser.error("strace is needed to count the files that are opened")
    path = saved(options.folder, options.files)
    # It also puts every file in the page cache.
    sizes = [len(file.read_bytes()) for file in path.glob("hour=*/*.parquet")]

    sql = f"SELECT * FROM '{path}' TABLESAMPLE ({SIZE} ROWS)"
    command = [str(options.binary), "--maxrows", "0", "-c", sql]
    ours, opened = best(partial(in_shell, command), options.runs), data_files_opened(command)
    print("| files | MB | data files opened | seconds |\n| --- | --- | --- | --- |")
    print(f"| {len(sizes):,} | {sum(sizes) / 1e6:,.0f} | {opened} | {ours:.3f} |\n")

    print("| with deltalake | seconds | our speed-up |\n| --- | --- | --- |")
    by_hand = {"`get_add_actions`, and pyarrow on the files drawn from": by_the_logs_counts}
    seconds = {}
    for name, recipe in (READERS | by_hand).items():
        seconds[name] = best(partial(in_python, recipe, path), options.runs)
        print(f"| {name} | {seconds[name]:.2f} | {seconds[name] / ours:.1f} |", flush=True)
    speed_up = min(seconds[name] for name in READERS) / ours
    return int(opened > MOST_FILES_OPENED or speed_up < LEAST_SPEED_UP)


if __name__ == "__main__":
    sys.exit(main())
