"""Iceberg tables. pyiceberg plans the files and reads the deletes, and the engine reads the rows.

Only a scan that is known to be just its files, less their deleted rows, is read so. Any other is
streamed through pyiceberg's own reader.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from . import _native, _pandas
from ._arguments import is_instance
from ._errors import SamplingError
from ._stores import IcebergStore

# A location whose path has no empty part, and no `.` or `..`.
_LOCATION = re.compile(
    r"(file:/(?://)?|(?!file:)\w+://|/)((?:(?!\.\.?/)[^/\x00-\x1f]+/)*[^/\x00-\x1f]+)"
)


def scan_of(source: Any) -> Any:
    """The scan that a source of pyiceberg's is or has, and None for any other source."""
    if is_instance(source, "pyiceberg.table", "Table"):
        return source.scan()
    return source if is_instance(source, "pyiceberg.table", "TableScan", "BaseScan") else None


def without_rows(scan: Any) -> Any:
    """A table with the scan's columns, in the types that its reader gives."""
    from pyiceberg.io.pyarrow import schema_to_pyarrow

    return _pandas.pyarrow().Table.from_batches([], schema_to_pyarrow(scan.projection()))


def _names_in(fields: Sequence[Any]) -> Iterator[tuple[int, list[str]]]:
    for field in fields:
        if field.field_id is not None:
            yield field.field_id, list(field.names)
        yield from _names_in(field.fields)


def _identities(spec: Any) -> dict[int, int]:
    """Where a partition has the value of each column that it takes unchanged, by the column's id."""
    fields = enumerate(spec.fields)
    return {field.source_id: at for at, field in fields if str(field.transform) == "identity"}


def _deleted(scan: Any, tasks: list[Any]) -> Any:
    """Each task's deleted positions, or None if this pyiceberg does not offer them."""
    pa = _pandas.pyarrow()
    read = getattr(sys.modules["pyiceberg.io.pyarrow"], "_read_all_delete_files", None)
    if read is None:
        return None
    by_file = read(scan.io, tasks)
    offsets, chunks = [0], []
    for task in tasks:
        parts = by_file.get(task.file.file_path, [])
        chunks += [chunk.cast(pa.uint64()) for part in parts for chunk in part.chunks]
        offsets.append(offsets[-1] + sum(map(len, parts)))
    positions = pa.chunked_array(chunks, pa.uint64()).combine_chunks()
    return pa.LargeListArray.from_arrays(pa.array(offsets, pa.int64()), positions)


def _is_plain(scan: Any, tasks: list[Any]) -> bool:
    schema = scan.projection()
    fields = map(schema.find_field, schema.field_ids)
    return (
        getattr(scan, "limit", None) is None
        and all(getattr(field, "initial_default", None) is None for field in fields)
        and all(task.file.file_format.name == "PARQUET" for task in tasks)
        # What pyiceberg leaves of a filter for each file passes NULL partitions, or is left out.
        and type(scan.row_filter).__name__ == "AlwaysTrue"
        # A server gives partition values as JSON.
        and not getattr(scan, "_should_use_server_side_planning", bool)()
    )


def table_of(engine: _native.Engine, scan: Any) -> _native.Table | None:
    """The scan as a table whose rows can be skipped, or None if it must be streamed."""
    pa, like, metadata = _pandas.pyarrow(), without_rows(scan), scan.table_metadata
    try:
        tasks = list(scan.plan_files())
    except (NotImplementedError, ValueError) as error:
        raise SamplingError(f"cannot read the Iceberg table: {error}") from error
    locations = [found for task in tasks if (found := _LOCATION.fullmatch(task.file.file_path))]
    roots = {"/" if found[1].startswith("file:") else found[1] for found in locations} or {"/"}
    if len(locations) < len(tasks) or len(roots) > 1 or not _is_plain(scan, tasks):
        return None

    # Files that were added from Hive have their partitions' values only in the manifest.
    identities = {key: _identities(spec) for key, spec in metadata.specs().items()}
    used = [identities[key].keys() for key in {task.file.spec_id for task in tasks}]
    keys = [f for f in scan.projection().fields if used and all(f.field_id in own for own in used)]
    others = set().union(*used) & scan.projection().field_ids - {key.field_id for key in keys}
    mapping = metadata.name_mapping()
    if others and mapping is not None or (deleted := _deleted(scan, tasks)) is None:
        return None

    files, paths = [task.file for task in tasks], [found[2] for found in locations]
    sizes = [file.file_size_in_bytes for file in files]
    counts = [sizes, [file.record_count for file in files]]
    columns = [pa.array(paths, pa.string()), *(pa.array(own, pa.uint64()) for own in counts)]
    columns.append(deleted)
    for key in keys:
        values = [file.partition[identities[file.spec_id][key.field_id]] for file in files]
        kind = like.schema.field(key.name).type
        values = [getattr(value, "bytes", value) for value in values]
        columns.append(pa.array(values, getattr(kind, "storage_type", kind)))
    names = ["path", "size", "rows", "deleted", *(key.name for key in keys)]
    [root] = roots
    return engine.table_of_files(
        _native.Rows.of([like]),
        _native.Rows.of([pa.table(columns, names)]),
        dict(_names_in([] if mapping is None else mapping.root)),
        None if root == "/" else IcebergStore(scan.io, root, dict(zip(paths, sizes, strict=True))),
    )
