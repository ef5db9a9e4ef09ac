"""Samples and splits in one call."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, overload

from . import _amounts, _by_stratum, _folders, _pandas
from ._arguments import Columns, flag, integer, is_instance, literal
from ._positions import DatasetRequest, PandasRequest
from ._request import Call, Request
from ._result import PandasResult, Result
from ._stores import Storage, StorageOptions, storage_of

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


def _references(request: Request, **columns: Columns) -> dict[str, list[str]]:
    return {option: request.references(option, value) for option, value in columns.items()}


def _options(named: Mapping[str, list[str]], seed: int | None, **flags: bool) -> list[str]:
    options = [f"{option} => ({', '.join(sql)})" for option, sql in named.items() if sql]
    if seed is not None:
        options.append(f"seed => {integer('seed', seed)}")
    return options + [f"{option} => true" for option, value in flags.items() if flag(option, value)]


def sample(
    source: Any,
    size: int | str | Mapping[Any, int] | None = None,
    *,
    fraction: float | str | Mapping[Any, float] | None = None,
    total: int | None = None,
    budget: float | str | Mapping[Any, float] | None = None,
    cost: Columns = None,
    where: str | None = None,
    columns: Columns = None,
    weight: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    with_replacement: bool = False,
    proportional: bool = False,
    shuffle: bool = False,
    seed: int | None = None,
    row_id: Columns = None,
    probability_column: str | None = None,
    design_column: str | None = None,
    storage_options: StorageOptions = None,
    filesystem: Any = None,
) -> Result:
    """Draws random rows, each with exactly the chance promised.

    Give one of `size`, `fraction`, `total` and `budget`. With `strata`, each stratum gets the size,
    fraction or budget. That can then be the name of a column, or a dict with a key for every
    stratum: a tuple for several columns, and None or NaN for a missing value.

    Only `where` is SQL. The other options name columns just as they are spelled. For a source in
    memory, `weight`, `cost`, `strata`, `unit` and `row_id` also take an array or a Series, with a
    value for each row in order.

    Args:
        source: A path, a list of paths or `read_csv`; a pandas, Polars, pyarrow, DuckDB or
            DataFusion frame, lazy or not; a dataset of pyarrow or Hugging Face; a table of deltalake or
            pyiceberg, or a scan of the latter; or anything with `__arrow_c_stream__`.
        size: How many rows, up to 10 million.
        fraction: The share of the rows. Above 1 it gives whole copies, and a sample for the rest.
        total: How many rows in all, shared among the strata in proportion to their rows.
        budget: Take rows in the order of their draw, until the next would take their total `cost`
            past this. A row that costs more than all of it is never drawn.
        cost: The column of what each row takes from the `budget`.
        where: A condition that filters before the sample is drawn.
        columns: The columns to keep. By default all.
        weight: Draw in proportion to this column. A missing or zero weight is never drawn.
        strata: Draw from each group of these columns by itself.
        unit: Draw values of these columns, and keep every row of each. It is always repeatable.
        with_replacement: Make the draws independent, so that rows can repeat.
        proportional: Make each row's chance exactly proportional to `weight`, up to 1. A unit
            weighs the sum of its rows. It needs a `size`.
        shuffle: Give the rows in random order.
        seed: Give the same rows at each call, while the source's rows and their order stay.
        row_id: Tell rows apart by these columns, so that their order does not matter.
        probability_column: Add a column of this name, with each row's chance of being drawn.
        design_column: Add a column of this name, with a struct that SQL's `estimate_sum` and its
            kin take in place of a probability, for error bars that fit how the rows were drawn.
        storage_options: How to reach a URL. S3, Google Cloud, Azure and HTTP take `object_store`'s
            keys, such as `region`. Any other scheme takes those of its file system in fsspec.
        filesystem: A file system of fsspec or pyarrow, in which the paths are.

    Raises:
        SamplingError: For a bad argument or bad data. It is a `ValueError`.
        FileNotFoundError: If a path matches no file.
    """
    option, amount = _amounts.chosen(size=size, fraction=fraction, total=total, budget=budget)
    request = _request_of(source, where, columns, storage_of(storage_options, filesystem))
    named = _references(request, weight=weight, cost=cost, strata=strata, unit=unit, row_id=row_id)
    options = _options(named, seed, with_replacement=with_replacement, proportional=proportional)
    added = []
    for adder, name in [
        ("probability_column", probability_column),
        ("design_column", design_column),
    ]:
        if name is not None:
            added.append(request.new_name(adder, name))
            options.append(f"{adder} => {literal(name)}")
    is_shuffled = flag("shuffle", shuffle)
    quantity = _amounts.of_sample(request, option, amount, named["strata"])
    call = Call("sample_rows", [f"{option} => {quantity}", *options], added, is_shuffled)
    with _by_stratum.naming_missing_keys(option, amount):
        return request.result(call, request.draw(call))


@overload
def split(
    source: Any,
    parts: Mapping[Name, float | None],
    *,
    where: str | None = None,
    columns: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    balanced: bool = False,
    shuffle: bool = False,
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
    balanced: bool = False,
    shuffle: bool = False,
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
    parts: Mapping[Any, float | None] | int,
    *,
    where: str | None = None,
    columns: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    balanced: bool = False,
    shuffle: bool = False,
    seed: int | None = None,
    row_id: Columns = None,
    split_column: str | None = None,
    storage_options: StorageOptions = None,
    filesystem: Any = None,
    to: Folder,
) -> dict[Any, Path]: ...


def split(
    source: Any,
    parts: Mapping[Any, float | None] | int,
    *,
    where: str | None = None,
    columns: Columns = None,
    strata: Columns = None,
    unit: Columns = None,
    balanced: bool = False,
    shuffle: bool = False,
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
        parts: Names with shares that add up to 1; names with exact counts, and one with None for
            the rest; or a number of folds, which count from 1.
        strata: Give each part its share of each group of these columns.
        unit: Keep the rows with one value of these columns in one part.
        balanced: Keep each part's total within one row of its share too. With `unit`, the shares
            are of rows, as near as whole units allow, and a unit may lie in several strata.
        shuffle: Give each part's rows in random order, in its files too.
        split_column: Add a column of this name, with each row's part.
        to: Write a subfolder of Parquet for each part into this new or empty folder, in bounded
            memory, and give their paths in place of the rows.
    """
    names, amount = _amounts.of_split(parts)
    folders = None if to is None else _folders.folders_of(to, map(str, names))
    request = _request_of(source, where, columns, storage_of(storage_options, filesystem))
    if split_column is None:
        added = request.unused_name("__part")
    else:
        added = request.new_name("split_column", split_column)
    named = _references(request, strata=strata, unit=unit, row_id=row_id)
    options = [*_options(named, seed, balanced=balanced), f"split_column => {literal(added)}"]
    call = Call("split_rows", [amount, *options], [added], flag("shuffle", shuffle))
    keeps_part = split_column is not None
    if folders is None:
        rows = request.draw(call).parts(list(map(str, names)), keeps_part)
        return {name: request.result(call, part) for name, part in zip(names, rows, strict=True)}
    with _folders.staged(folders) as stand_ins:
        request.write_parts(call, list(zip(map(str, names), stand_ins, strict=True)), keeps_part)
    return dict(zip(names, folders, strict=True))
