"""The folders that a split is written to."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ._arguments import local_path
from ._errors import SamplingError

# What would leave the folder, hide it, be read as a glob or as `key=value`, or be no name on Windows.
_UNSAFE = re.compile(r'[\x00-\x1f/\\:*?"<>|\[\]=%]|^[._]|[. ]\Z')


def _folder_name(part: str) -> str:
    return _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", part) or "%"


def folders_of(to: object, parts: Iterable[str]) -> list[Path]:
    """The folder for each part. It is an error if `to` holds data."""
    folder = Path(local_path("to", to))
    if folder.exists() and not folder.is_dir():
        raise SamplingError(f"to is {str(folder)!r}, which is a file, but must be a folder")
    for parent, subfolders, files in os.walk(folder):
        # A hidden file at the top, such as .gitkeep, is not data, and is in no part's way.
        held = [name for name in files if not name.startswith(".") or Path(parent) != folder]
        held += [name for name in subfolders if Path(parent, name).is_symlink()]
        if held:
            raise SamplingError(
                f"to is {str(folder)!r}, which holds {os.path.join(parent, held[0])!r}, but must be"
                " a new or empty folder"
            )
    return [folder / _folder_name(part) for part in parts]


@contextlib.contextmanager
def staged(folders: Sequence[Path]) -> Iterator[list[Path]]:
    """Gives a hidden stand-in for each folder, which takes its place only if all are written."""
    parent = folders[0].parent
    is_new = not parent.exists()
    parent.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".dfsample-", dir=parent))
    try:
        stand_ins = [stage.absolute() / folder.name for folder in folders]
        for stand_in in stand_ins:
            stand_in.mkdir()
        yield stand_ins
        for stand_in, folder in zip(stand_ins, folders, strict=True):
            stand_in.replace(folder)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if is_new and not any(parent.iterdir()):
            parent.rmdir()
