"""Checks Python's arguments, and writes them as SQL."""

import math
import numbers
import operator
import os
import sys
from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

from ._errors import SamplingError

Columns: TypeAlias = Hashable | Iterable[Hashable]


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Imports nothing: a module that is not loaded has no instances."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in classes)


def refusal(name: str, value: object, expected: str) -> SamplingError:
    shown = repr(value) if len(repr(value)) < 80 else f"a {type(value).__name__}"
    return SamplingError(f"{name} is {shown}, but must be {expected}")


def integer(name: str, value: Any, least: int = -(2**63)) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise refusal(name, value, "an integer")
    if not least <= operator.index(value) < 2**63:
        raise refusal(name, value, f"from {'-2^63' if least else 0} to 2^63 - 1")
    return operator.index(value)


def number(name: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise refusal(name, value, "a number")
    return repr(float(value))


def flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise refusal(name, value, "True or False")
    return bool(value)


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise refusal(name, value, "a string")
    return value


def paths_in(source: object) -> list[str] | None:
    """A path or several as a list, and None for anything else."""
    listed: Any = source if isinstance(source, list | tuple) else [source]
    if all(isinstance(path, str | bytes | os.PathLike) for path in listed):
        return [os.path.expanduser(os.fsdecode(path)) for path in listed]
    return None


def local_path(name: str, value: object) -> str:
    [path] = paths_in([value]) or [""]
    if not path or "://" in path:
        raise refusal(name, value, "a local path")
    return path


def literal(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def labels(name: str, columns: Any) -> list[Any]:
    """One column or several, as a list."""
    is_one = isinstance(columns, str | bytes) or not isinstance(columns, Iterable)
    listed = [columns] if is_one else list(columns)
    if not listed or not all(isinstance(label, Hashable) for label in listed):
        raise refusal(name, columns, "the name of a column, or a list of names")
    return listed
