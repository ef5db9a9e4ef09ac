"""Samples and splits in one call."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, overload

from . import _folders, _pandas
from ._arguments import Columns, flag, integer, is_instance, literal, number, refusal, text
from ._errors import SamplingError
from ._positions import DatasetRequest, PandasRequest
from ._request import Call, Request
from ._result import PandasResult, Result
from ._stores import Storage, StorageOptions, storage_of

MAX_FOLDS = 1_000_000

Folder: TypeAlias = str | os.PathLike[str]
Name = TypeVar("Name", bound=str)


def _request_of(source: Any, where: str | None, columns: Columns, storage: Storage) -> Request:
    if isinstance(source, PandasResult):
        source = source._frame
    if _pandas.is_frame(source):
        return PandasRequest(source, where, columns, storage)
    if is_instance(source, "datasets", "Dataset") and source._indices is not None:
        return DatasetRequest(source, where, columns, storage)
    return Request(source, where, columns, storage)


def _options(request: Request, seed: int | None, **columns: Columns) -> list[str]:
    given = {option: request.expression(option, value) for option, value in columns.items()}
    given["seed"] = None if seed is None else str(integer("seed", seed))
    return [f"{option} => {sql}" for option, sql in given.items() if sql is not None]


def sample(
    source: Any,
    size: int | str | None = None,
    *,
    fraction: float | None = None,
    where: str | None = None,
    columns: Columns = None,
    weight: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    with_replacement: bool = False,
    seed: int | None = None,
    row_id: Columns = None,
    probability_column: str | None = None,
    storage_options: StorageOptions = None,
    filesystem: Any = None,
) -> Result:
    """Draws random rows, each with exactly the chance promised.

    Only `where` is SQL. The other options name columns just as they are spelled. For a source in
    memory, `weight`, `strata`, `unit` and `row_id` also take an array or a Series, with a value for
    each row in order.

    Args:
        source: A path, a list of paths or `read_csv`; a pandas, Polars, pyarrow, DuckDB or
            DataFusion frame, lazy or not; a dataset of pyarrow or Hugging Face; a table of deltalake or
            pyiceberg, or a scan of the latter; or anything with `__arrow_c_stream__`.
        size: How many rows, up to 10 million. With `strata`, how many of each group, or the
            column that says so.
        fraction: In place of `size`, the share of the rows.
        where: A condition that filters before the sample is drawn.
        columns: The columns to keep. By default all.
        weight: Draw in proportion to this column. A missing or zero weight is never drawn.
        strata: Draw from each group of these columns by itself.
        unit: Draw values of these columns, and keep every row of each. It is always repeatable.
        with_replacement: Make the draws independent, so that rows can repeat.
        seed: Give the same rows at each call, while the source's rows and their order stay.
        row_id: Tell rows apart by these columns, so that their order does not matter.
        probability_column: Add a column of this name, with each row's chance of being drawn.
        storage_options: How to reach a URL. S3, Google Cloud, Azure and HTTP take `object_store`'s
            keys, such as `region`. Any other scheme takes those of its file system in fsspec.
        filesystem: A file system of fsspec or pyarrow, in which the paths are.

    Raises:
        SamplingError: For a bad argument or bad data. It is a `ValueError`.
        FileNotFoundError: If a path matches no file.
    """
    if (size is None) == (fraction is None):
        raise SamplingError("give either a size or a fraction, such as 100 or fraction=0.1")
    if isinstance(size, float):
        raise refusal("size", size, f"an integer. For a share of the rows, use fraction={size}")
    request = _request_of(source, where, columns, storage_of(storage_options, filesystem))
    if size is None:
        arguments = [f"fraction => {number('fraction', fraction)}"]
    elif isinstance(size, str) and strata is not None:
        arguments = [str(request.expression("size", size))]
    else:
        arguments = [str(integer("size", size))]
    arguments += _options(request, seed, weight=weight, strata=strata, unit=unit, row_id=row_id)
    if flag("with_replacement", with_replacement):
        arguments.append("with_replacement => true")
    if probability_column is not None:
        name = request.new_name("probability_column", probability_column)
        arguments.append(f"probability_column => {literal(name)}")
    return request.result(request.draw(Call("sample_rows", arguments, probability_column)))


@overload
def split(
    source: Any,
    parts: Mapping[Name, float],
    *,
    where: str | None = None,
    columns: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    seed: int | None = None,
    row_id: Columns = None,
    split_column: str | None = None,
    storage_options: StorageOptions = None,
    filesystem: Any = None,
    to: None = None,
) -> dict[Name, Result]: ...


@overload
def split(
    source: Any,
    parts: int,
    *,
    where: str | None = None,
    columns: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    seed: int | None = None,
    row_id: Columns = None,
    split_column: str | None = None,
    storage_options: StorageOptions = None,
    filesystem: Any = None,
    to: None = None,
) -> dict[int, Result]: ...


@overload
def split(
    source: Any,
    parts: Mapping[Any, float] | int,
    *,
    where: str | None = None,
    columns: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    seed: int | None = None,
    row_id: Columns = None,
    split_column: str | None = None,
    storage_options: StorageOptions = None,
    filesystem: Any = None,
    to: Folder,
) -> dict[Any, Path]: ...


def split(
    source: Any,
    parts: Mapping[Any, float] | int,
    *,
    where: str | None = None,
    columns: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    seed: int | None = None,
    row_id: Columns = None,
    split_column: str | None = None,
    storage_options: StorageOptions = None,
    filesystem: Any = None,
    to: Folder | None = None,
) -> dict[Any, Any]:
    """Deals every row into one part. Each part is within one row or unit of its share.

    The options that are not listed here are as for `sample`, and so are the errors.

    Args:
        parts: Names with shares that add up to 1, or a number of folds, which count from 1.
        strata: Give each part its share of each group of these columns.
        unit: Keep the rows with one value of these columns in one part.
        split_column: Add a column of this name, with each row's part.
        to: Write a subfolder of Parquet for each part into this new or empty folder, in bounded
            memory, and give their paths in place of the rows.
    """
    names: Any
    if isinstance(parts, Mapping) and parts:
        names = [text("a part's name", name) for name in parts]
        shares = (
            f"{literal(name)}, {number(f'the share of {name!r}', parts[name])}" for name in names
        )
        amount = f"named_struct({', '.join(shares)})"
    elif hasattr(parts, "__index__"):
        names = range(1, integer("parts", parts) + 1)
        if not 1 <= len(names) <= MAX_FOLDS:
            raise refusal("parts", parts, f"shares, or a number of folds from 1 to {MAX_FOLDS:,}")
        amount = str(len(names))
    else:
        raise refusal(
            "parts", parts, "shares such as {'train': 0.8, 'test': 0.2}, or a number of folds"
        )
    folders = None if to is None else _folders.folders_of(to, map(str, names))
    request = _request_of(source, where, columns, storage_of(storage_options, filesystem))
    if split_column is None:
        added = request.unused_name("__part")
    else:
        added = request.new_name("split_column", split_column)
    options = _options(request, seed, strata=strata, unit=unit, row_id=row_id)
    call = Call("split_rows", [amount, *options, f"split_column => {literal(added)}"], added)
    keeps_part = split_column is not None
    if folders is None:
        rows = request.draw(call).parts(list(map(str, names)), keeps_part)
        return {name: request.result(part) for name, part in zip(names, rows, strict=True)}
    with _folders.staged(folders) as stand_ins:
        request.write_parts(call, list(zip(map(str, names), stand_ins, strict=True)), keeps_part)
    return dict(zip(names, folders, strict=True))
