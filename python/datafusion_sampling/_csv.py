"""Text files, read as the caller says."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from ._arguments import flag, integer, literal, paths_in, refusal, text

Path: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]


@dataclass(frozen=True, repr=False)
class CsvSource:
    """Text files and the options to read them with. `read_csv` makes one."""

    _paths: tuple[str, ...]
    _options: tuple[tuple[str, bool | int | str], ...]

    def __repr__(self) -> str:
        paths = self._paths[0] if len(self._paths) == 1 else list(self._paths)
        options = "".join(f", {name}={value!r}" for name, value in self._options)
        return f"read_csv({paths!r}{options})"


def options_in_sql(source: CsvSource) -> str:
    """What follows the paths in a call of SQL's `read_csv`."""
    return "".join(
        f", {name} => {literal(value) if isinstance(value, str) else str(value).lower()}"
        for name, value in source._options
    )


def read_csv(
    path: Path | Sequence[Path],
    *,
    header: bool | None = None,
    skip: int | None = None,
    separator: str | None = None,
    quote: str | None = None,
    escape: str | None = None,
    encoding: str | None = None,
    all_text: bool | None = None,
) -> CsvSource:
    """A source of delimited text, with some of the guessing replaced. Nothing is read until it is used.

    Args:
        path: A path, or a list of paths.
        header: Whether the first line names the columns. If not, they are `column_1` and so on.
        skip: How many lines to pass over at the start of each file.
        separator: The character between two values.
        quote: The character around a value, or "" for none.
        escape: The character that makes the next one plain text, such as a backslash.
        encoding: Such as "windows-1252".
        all_text: Keep every value as it was typed.
    """
    paths = paths_in(path)
    if not paths:
        raise refusal("path", path, "a path or a list of paths")
    options = [
        ("header", None if header is None else flag("header", header)),
        ("skip", None if skip is None else integer("skip", skip, least=0)),
        ("separator", None if separator is None else text("separator", separator)),
        ("quote", None if quote is None else text("quote", quote)),
        ("escape", None if escape is None else text("escape", escape)),
        ("encoding", None if encoding is None else text("encoding", encoding)),
        ("all_text", None if all_text is None else flag("all_text", all_text)),
    ]
    given = tuple((name, value) for name, value in options if value is not None)
    return CsvSource(tuple(paths), given)
