"""File systems of Python's, in the form that the engine reads: fsspec's, and pyiceberg's."""

import contextlib
import datetime
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

from ._arguments import is_instance, refusal
from ._errors import SamplingError

StorageOptions: TypeAlias = Mapping[str, Any] | None
# A file's path, its size, its time in seconds or else 0, and a tag of its version.
Described: TypeAlias = tuple[str, int, int, str | None]

# These open each file by itself. Others, such as FTP and archives, may share one stream among reads.
_FOR_MANY_THREADS = {"file", "hdfs", "hf", "memory"}
_TAGS = ("ETag", "etag", "generation", "blob_id")
_TIMES = ("mtime", "LastModified", "last_modified", "created")


def _seconds(time: object) -> float:
    seconds = time.timestamp() if isinstance(time, datetime.datetime) else time
    return max(0.0, float(seconds)) if isinstance(seconds, int | float) else 0


class FsspecStore:
    """The files under `root` of one file system. The engine's paths are relative to that."""

    def __init__(self, system: Any, root: str) -> None:
        self.system, self.root = system, root
        self.known: dict[str, Described] = {}
        schemes = {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)
        is_safe = system.async_impl or schemes & _FOR_MANY_THREADS or _wraps_arrow(system)
        self.turn = contextlib.nullcontext() if is_safe else threading.Lock()

    def _note(self, path: str, info: Mapping[str, Any]) -> Described:
        if info.get("size") is None:
            raise SamplingError(f"the file system does not give the size of {path}")
        seconds = _seconds(next((info[key] for key in _TIMES if info.get(key)), None))
        version = next((info[key] for key in _TAGS if info.get(key)), seconds and f"{seconds:.5f}")
        # The engine keeps footers by path, whatever their store.
        tag = f"{id(self):x}-{version}" if version else None
        self.known[path] = (path, int(info["size"]), int(seconds), tag)
        return self.known[path]

    def describe(self, path: str, is_fresh: bool) -> Described:
        if not is_fresh and path in self.known:
            return self.known[path]
        with self.turn:
            info = self.system.info(self.root + path)
        if info["type"] == "directory":
            raise FileNotFoundError(path)
        return self._note(path, info)

    def list(self, folder: str) -> list[Described]:
        """Every file at any depth, in order."""
        with self.turn:
            self.system.invalidate_cache(self.root + folder)
            try:
                found = self.system.find(self.root + folder, detail=True)
            except FileNotFoundError:
                return []
        paths = {name.removeprefix(self.root).lstrip("/"): info for name, info in found.items()}
        return [self._note(path, paths[path]) for path in sorted(paths) if path != folder]

    def read(self, path: str, start: int, end: int) -> bytes:
        # This one's `cat_file` fails on a range that starts at 0.
        if _wraps_arrow(self.system):
            with self.system.open(self.root + path) as file:
                file.seek(start)
                return bytes(file.read(end - start))
        # The plain `cat_file` opens the file, which by default reads megabytes ahead.
        plain = sys.modules["fsspec"].AbstractFileSystem.cat_file
        options = {"cache_type": "none"} if type(self.system).cat_file is plain else {}
        with self.turn:
            return bytes(self.system.cat_file(self.root + path, start=start, end=end, **options))


def _wraps_arrow(system: Any) -> bool:
    return is_instance(system, "fsspec.implementations.arrow", "ArrowFSWrapper")


@contextlib.contextmanager
def _needing_fsspec(what: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != "fsspec":
            raise
        raise SamplingError(f"{what} is read through fsspec: pip install fsspec") from None


def _as_fsspec(filesystem: Any) -> Any:
    if is_instance(filesystem, "pyarrow.fs", "FileSystem"):
        with _needing_fsspec("a file system of pyarrow"):
            from fsspec.implementations.arrow import ArrowFSWrapper
        return ArrowFSWrapper(filesystem)
    if not is_instance(filesystem, "fsspec", "AbstractFileSystem"):
        expected = "a file system of fsspec or pyarrow"
        raise SamplingError(f"filesystem is a {type(filesystem).__name__}, but must be {expected}")
    return filesystem


class FileSystems:
    """Finds the store of a path: `filesystem` if there is one, or else that of its scheme."""

    def __init__(self, options: StorageOptions, filesystem: Any) -> None:
        self._options = dict(options or {})
        self._given = None if filesystem is None else _as_fsspec(filesystem)
        self._stores: dict[tuple[int, str], FsspecStore] = {}

    def open(self, path: str) -> tuple[FsspecStore, str, str]:
        """The store, a name that is its alone, and the path within it."""
        if self._given is None:
            with _needing_fsspec(f"{path.partition(':')[0]}://"):
                import fsspec
            system, inner = fsspec.core.url_to_fs(path, **self._options)
        else:
            system, inner = self._given, self._given._strip_protocol(path)
        scheme, mark, _ = inner.partition("://")
        root = scheme + mark if mark else "/" * inner.startswith("/")
        store = self._stores.setdefault((id(system), root), FsspecStore(system, root))
        return store, f"{id(store):x}", inner.removeprefix(root)


class IcebergStore:
    """The data files of one scan, read with its catalog's own credentials. They never change."""

    def __init__(self, io: Any, root: str, sizes: Mapping[str, int]) -> None:
        self.io, self.root, self.sizes = io, root, sizes

    def describe(self, path: str, is_fresh: bool) -> Described:
        return path, self.sizes[path], 0, None

    def read(self, path: str, start: int, end: int) -> bytes:
        with self.io.new_input(self.root + path).open() as file:
            # A file of fsspec would read megabytes ahead.
            if hasattr(file, "_fetch_range"):
                return bytes(file._fetch_range(start, end))
            file.seek(start)
            return bytes(file.read(end - start))


class Storage(NamedTuple):
    """How a call or a session reaches its paths, as the engine takes it."""

    options: list[tuple[str, str]]
    others: FileSystems
    takes_every_path: bool

    def __repr__(self) -> str:
        return "Storage(...)"


def as_texts(options: StorageOptions) -> list[tuple[str, str]]:
    """The values within an option, such as its headers, are all marked to be kept out of errors."""
    texts = []
    for key, value in (options or {}).items():
        if isinstance(value, Mapping):
            texts += [(f"{key} secret {inner}", own) for inner, own in as_texts(value)]
        elif value is not None:
            texts.append((str(key), str(value).lower() if isinstance(value, bool) else str(value)))
    return texts


def storage_of(options: StorageOptions = None, filesystem: Any = None) -> Storage:
    if options is not None and not isinstance(options, Mapping):
        raise SamplingError(f"storage_options is a {type(options).__name__}, but must be a dict")
    if options and filesystem is not None:
        raise refusal("storage_options", list(options), "left out, since filesystem has its own")
    return Storage(as_texts(options), FileSystems(options, filesystem), filesystem is not None)
