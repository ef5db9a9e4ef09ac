"""A dict by stratum, as an expression of SQL in which each key is a constant of its column's type."""

import contextlib
import datetime
import decimal
import numbers
import re
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from ._arguments import is_instance, literal, refusal
from ._errors import SamplingError

# One value of a key in SQL, or None for a missing one.
Constant: TypeAlias = str | None
_NUMBERS: Any = (numbers.Real, decimal.Decimal)
_MICROSECOND = datetime.timedelta(microseconds=1)


class _Column(NamedTuple):
    """A column of the strata, and its Arrow type."""

    sql: str
    kind: str


def _column(sql: str, kind: str) -> _Column:
    # DataFusion cannot compare a dictionary with every type of constant.
    if coded := re.fullmatch(r"Dictionary\(\w+, (.*)\)", kind):
        return _Column(f"arrow_cast({sql}, {literal(coded[1])})", coded[1])
    return _Column(sql, kind)


def _is_missing(value: Any) -> bool:
    # Only NaN and NaT differ from themselves.
    na = getattr(sys.modules.get("pandas"), "NA", None)
    return value is None or value is na or bool(value != value)  # noqa: PLR0124


def _nanoseconds(value: Any) -> int | None:
    if is_instance(value, "numpy", "timedelta64"):
        return int(value.astype("timedelta64[ns]").astype("int64"))
    if isinstance(value, datetime.timedelta):
        return value // _MICROSECOND * 1000 + getattr(value, "nanoseconds", 0)
    return None


def _constant(value: Any, kind: str) -> str | None:
    """The value in SQL, or None if a column of this type cannot hold it."""
    if is_instance(value, "numpy", "bool_"):
        value = bool(value)
    if kind.startswith(("Utf8", "LargeUtf8")):
        return literal(value) if isinstance(value, str) else None
    if kind == "Boolean":
        return str(bool(value)) if value in (True, False) else None
    if kind.startswith(("Int", "UInt")):
        value = value.ordinal if is_instance(value, "pandas", "Period") else value
        return str(int(value)) if isinstance(value, _NUMBERS) and value % 1 == 0 else None
    if kind.startswith("Float"):
        # Text takes the column's type, so 0.1 finds the nearest Float32 too.
        return literal(repr(float(value) + 0.0)) if isinstance(value, _NUMBERS) else None
    if kind.startswith(("Binary", "LargeBinary", "FixedSizeBinary")):
        value = value.bytes if isinstance(value, uuid.UUID) else value
        return f"X'{value.hex()}'" if isinstance(value, bytes) else None
    if kind.startswith("Duration"):
        count = _nanoseconds(value)
        return None if count is None else f"arrow_cast({count}, 'Duration(Nanosecond)')"
    if kind.startswith("Decimal"):
        return literal(str(value)) if isinstance(value, _NUMBERS) else None
    if kind.startswith(("Date", "Time")):
        is_time = isinstance(value, str | datetime.date | datetime.time)
        return literal(str(value)) if is_time or is_instance(value, "numpy", "datetime64") else None
    return literal(str(value)) if kind == "Null" else None


def _values_of(option: str, key: Any, count: int) -> tuple[Any, ...]:
    values = key if isinstance(key, tuple) else (key,)
    if len(values) != count:
        expected = "one value" if count == 1 else f"a tuple of {count} values"
        raise refusal(f"a key of {option}", key, f"{expected}, one for each column of strata")
    return values


def _with_intervals_as_ends(
    strata: Sequence[str], keys: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[str, Sequence[Any]]]:
    """Each column with its values in the keys. The bins of `pandas.cut` are structs in Arrow."""
    for sql, values in zip(strata, zip(*keys, strict=True), strict=True):
        there = [value for value in values if not _is_missing(value)]
        if there and all(is_instance(value, "pandas", "Interval") for value in there):
            for end in ["left", "right"]:
                yield f"{sql}['{end}']", [getattr(value, end, None) for value in values]
        else:
            yield sql, values


def _case(columns: Sequence[_Column], amounts: Mapping[tuple[Constant, ...], str]) -> str:
    """Looks up one column after another. It is NULL for a stratum that has no key."""
    if not columns:
        return amounts[()]
    (sql, kind), rest = columns[0], columns[1:]
    groups: dict[Constant, dict[tuple[Constant, ...], str]] = {}
    for key, amount in amounts.items():
        groups.setdefault(key[0], {})[key[1:]] = amount
    branches = {value: _case(rest, group) for value, group in groups.items()}
    missing, is_float = branches.pop(None, None), kind.startswith("Float")
    if is_float and "'0.0'" in branches:
        # Both zeros are one stratum, but CASE tells them apart.
        branches["'-0.0'"] = branches["'0.0'"]
    # This form of CASE is a hash table, where a list of conditions would be tried one by one.
    whens = " ".join(f"WHEN {value} THEN {branch}" for value, branch in branches.items())
    lookup = f"CASE {sql} {whens} END" if whens else "NULL"
    if missing is None:
        return lookup
    is_missing = f"{sql} IS NULL" + (f" OR isnan({sql})" if is_float else "")
    return f"CASE WHEN {is_missing} THEN {missing} ELSE {lookup} END"


def expression(
    option: str,
    amounts: Mapping[Any, str],
    strata: Sequence[str],
    types_of: Callable[[Sequence[str]], list[str]],
) -> str:
    """The amount of a row's stratum. The amounts and the strata are SQL already."""
    keys = [_values_of(option, key, len(strata)) for key in amounts]
    names, values = zip(*_with_intervals_as_ends(strata, keys), strict=True)
    columns = list(map(_column, names, types_of(names)))

    def constant(value: Any, column: _Column) -> Constant:
        if _is_missing(value):
            return None
        if (sql := _constant(value, column.kind)) is None:
            expected = f"a value of its column of strata, whose type is {column.kind}"
            raise refusal(f"a key of {option}", value, expected)
        return sql

    by_constants: dict[tuple[Constant, ...], str] = {}
    for (key, amount), row in zip(amounts.items(), zip(*values, strict=True), strict=True):
        if by_constants.setdefault(tuple(map(constant, row, columns)), amount) != amount:
            raise SamplingError(
                f"{option} has two values for the stratum {key!r}, but must have one"
            )
    return _case(columns, by_constants)


@contextlib.contextmanager
def naming_missing_keys(option: str, amount: object) -> Iterator[None]:
    """A dict's values are never NULL, so the engine's error for a NULL means a missing key."""
    try:
        yield
    except SamplingError as error:
        pattern = rf"sample_rows: {option} is NULL(?: in (the stratum .*))?, but must"
        found = isinstance(amount, Mapping) and re.match(pattern, str(error), re.DOTALL)
        if not found:
            raise
        raise SamplingError(
            f"{option} has no key for {found[1] or 'any stratum'}, but must have one for each."
            " Give 0 to leave a stratum out. The key None stands for NULL"
        ) from None
