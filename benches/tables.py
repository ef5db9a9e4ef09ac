"""The tables that the benchmarks sample, each made from TPC-H lineitem with its writer's defaults."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb
import numpy
import polars
import pyarrow
import pyarrow.parquet

TEN_MILLION = 10_000_000


def rows_of(source: Path, columns: str = "*", rest: str = "") -> Any:
    duckdb.execute("SET enable_progress_bar = false")
    return duckdb.sql(f"SELECT {columns} FROM '{source}' {rest}")


def first_rows(source: Path) -> Any:
    return rows_of(source, rest=f"LIMIT {TEN_MILLION}").to_arrow_table()


def streamed(batches: Any, schema: Any, target: Path, **options: Any) -> None:
    with pyarrow.parquet.ParquetWriter(target, schema, **options) as writer:
        for batch in batches:
            writer.write_batch(batch)


def by_pyarrow(source: Path, target: Path, **options: Any) -> None:
    file = pyarrow.parquet.ParquetFile(source)
    streamed(file.iter_batches(1 << 20), file.schema_arrow, target, **options)


def hive(source: Path, target: Path) -> None:
    months = rows_of(source, "*, 'm' || strftime(l_shipdate, '%Y%m') AS month")
    months.write_parquet(str(target), partition_by=["month"])


def texts(source: Path, orders: int) -> Any:
    """The comments of each run of this many order keys, as one text."""
    columns = f"l_orderkey // {orders} AS id, count(*) AS lines, string_agg(l_comment, ' ') AS text"
    return rows_of(source, columns, "GROUP BY id ORDER BY id").to_arrow_table()


def chats(source: Path, target: Path) -> None:
    """Conversations of two, four or six messages."""
    contents = texts(source, 40)["text"].combine_chunks()
    roles = numpy.resize(["user", "assistant"], len(contents))
    messages = pyarrow.StructArray.from_arrays(
        [pyarrow.array(roles), contents], ["role", "content"]
    )
    ends = numpy.random.default_rng(1).choice([2, 4, 6], len(contents) // 2).cumsum()
    offsets = numpy.insert(ends[ends <= len(contents)], 0, 0).astype("int32")
    rows = {
        "id": range(len(offsets) - 1),
        "messages": pyarrow.ListArray.from_arrays(offsets, messages),
    }
    pyarrow.parquet.write_table(pyarrow.table(rows), target, row_group_size=25_000)


def vectors(_: Path, target: Path) -> None:
    count, length = 600_000, 384
    numbers = numpy.random.default_rng(1).standard_normal(count * length, "float32")
    offsets = numpy.arange(0, len(numbers) + 1, length, dtype="int32")
    rows = {"id": range(count), "embedding": pyarrow.ListArray.from_arrays(offsets, numbers)}
    pyarrow.parquet.write_table(pyarrow.table(rows), target, row_group_size=100_000)


def events(source: Path, target: Path) -> None:
    item = "struct_pack(part := l_partkey, supplier := l_suppkey, price := l_extendedprice::double)"
    labels = "MAP {'mode': l_shipmode, 'how': l_shipinstruct}"
    nested = f"{item} AS item, {labels} AS labels, l_comment.split(' ') AS words"
    rows = rows_of(source, f"l_orderkey AS id, l_shipdate AS day, {nested}", f"LIMIT {TEN_MILLION}")
    batches = rows.to_arrow_reader(1 << 20)
    streamed(batches, batches.schema, target, write_page_index=True)


def wide(_: Path, target: Path) -> None:
    """Floats, with from ten to a million different values in a column."""
    random = numpy.random.default_rng(1)
    columns = [random.integers(10 ** (column % 6 + 1), size=500_000) / 4 for column in range(500)]
    rows = pyarrow.table(columns, [f"f{column}" for column in range(500)])
    pyarrow.parquet.write_table(rows, target, row_group_size=50_000)


def small_files(source: Path, target: Path) -> None:
    target.mkdir()
    rows = first_rows(source)
    for number, start in enumerate(range(0, TEN_MILLION, 2000)):
        pyarrow.parquet.write_table(rows.slice(start, 2000), target / f"{number:04}.parquet")


def more_small_files(source: Path, target: Path) -> None:
    """Ten links to each of the small files."""
    target.mkdir()
    for file in saved("small_files", source).iterdir():
        for number in range(10):
            os.link(file, target / f"{number}{file.name}")


def tenfold(source: Path, target: Path) -> None:
    """Links to one file, so that all of it fits in the page cache."""
    target.mkdir()
    for number in range(10):
        os.link(saved("pyarrow", source), target / f"{number}.parquet")


def weights(source: Path, target: Path) -> None:
    one_huge = "CASE WHEN l_orderkey = 7000003 THEN 1e15 ELSE l_extendedprice END::double"
    heavy_tail = "pow(1 + hash(l_orderkey, l_linenumber) % 1000000, -1.5)"
    columns = f"l_comment, {one_huge} AS one_huge, {heavy_tail} AS heavy_tail"
    rows_of(source, columns).write_parquet(str(target))


def version_2(source: Path, target: Path) -> None:
    rows = f"SELECT * FROM '{source}' LIMIT {TEN_MILLION}"
    duckdb.execute(f"COPY ({rows}) TO '{target}' (FORMAT parquet, PARQUET_VERSION v2)")


WRITERS: dict[str, Callable[[Path, Path], object]] = {
    "pyarrow": by_pyarrow,
    "DuckDB": lambda source, target: rows_of(source).write_parquet(str(target)),
    "Polars": lambda source, target: polars.scan_parquet(source).sink_parquet(target),
    "no-statistics": lambda source, target: by_pyarrow(source, target, write_statistics=False),
    "documents": lambda source, target: pyarrow.parquet.write_table(
        texts(source, 160), target, row_group_size=10_000
    ),
    "gzip": lambda source, target: pyarrow.parquet.write_table(
        first_rows(source), target, compression="gzip", compression_level=1
    ),
    "Hive": hive,
    "chats": chats,
    "vectors": vectors,
    "events": events,
    "wide": wide,
    "version_2": version_2,
    "small_files": small_files,
    "more_small_files": more_small_files,
    "tenfold": tenfold,
    "weights": weights,
}
FOLDERS = ("Hive", "small_files", "more_small_files", "tenfold")


def saved(name: str, source: Path) -> Path:
    """The table of this name, which is written beside `source` the first time."""
    if name == "arrow-rs":
        return source
    target = source.with_name(name.lower() + ("" if name in FOLDERS else ".parquet"))
    if not target.exists():
        unfinished = target.with_name(f"unfinished-{target.name}")
        WRITERS[name](source, unfinished)
        unfinished.rename(target)
    return target
