"""The kernels' disk cache: Numba's own, made safe against upgrades and against racing processes."""

import hashlib
import logging
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

from numba.core import caching, config
from numba.core.base import BaseContext
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.typing.templates import Signature


def _sources(folder: Traversable) -> list[bytes]:
    """The contents of all the Python files under a folder, in the order of their names."""
    contents = []
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            contents.append(entry.read_bytes())
        elif entry.name != "__pycache__" and entry.is_dir():
            contents += _sources(entry)
    return contents


_KERNELS = __package__.rpartition(".")[0]
_SOURCES = _sources(files(_KERNELS))
# Machine code holds the kernels that it calls, but Numba looks only at the caller's own file.
VERSION = hashlib.sha256(b"\0".join(_SOURCES)).hexdigest()[:16]

# An index names the types of its signatures. Unpickling one that has been removed raises these.
_TYPE_IS_GONE = (ImportError, AttributeError)

# A function that binds a symbol to a kernel's code in this process, and the arguments for it.
Binder = tuple[Callable[..., object], tuple[object, ...]]
# The symbols that are bound so far.
SYMBOLS: dict[str, Binder] = {}


class _Files(IndexDataCacheFile):
    """Names each data file by its signature, and also reads from folders that are read-only.

    Numba numbers a function's files in turn and takes no lock. Two processes can then give two
    signatures one file, and every later run would call the wrong machine code.
    """

    def __init__(self, folder: str, stem: str, stamp: str, other_folders: list[str]) -> None:
        super().__init__(folder, stem, stamp)
        self._stem = stem
        self._stamp = stamp
        self._other_folders = other_folders

    def load(self, key: object) -> object:
        # Numba passes over a folder that it cannot write, even if an image's builder has filled it.
        read_only = [folder for folder in self._other_folders if not os.access(folder, os.W_OK)]
        for folder in [self._cache_path, *read_only]:
            with suppress(OSError, *_TYPE_IS_GONE):
                data = IndexDataCacheFile(folder, self._stem, self._stamp).load(key)
                if data is not None:
                    return data
        return None

    def _load_index(self) -> dict[object, str]:
        try:
            return super()._load_index()
        except _TYPE_IS_GONE:
            return {}

    def _data_name(self, number: int) -> str:
        return super()._data_name(number + self._offset)

    def save(self, key: object, data: object) -> None:
        # The files of other versions would never be read again.
        for path in Path(self._cache_path).glob("*.nb[ic]"):
            if VERSION not in path.name:
                with suppress(OSError):
                    path.unlink()
        self._offset = zlib.crc32(repr(key).encode())
        super().save(key, data)


class _ReadOnlyLocator(caching.InTreeCacheLocator):
    """The last resort when no folder is writable, with which a filled cache can still be read."""

    def ensure_cache_path(self) -> None:
        pass


class _Code(CompileResultCacheImpl):
    """Machine code, together with the way to bind the symbols that it calls."""

    _locator_classes = (*CompileResultCacheImpl._locator_classes, _ReadOnlyLocator)

    def reduce(self, compiled: CompileResult) -> tuple[list[Binder], object]:
        names = [function.name for function in compiled.library._final_module.functions]
        binders = [SYMBOLS[name] for name in names if name in SYMBOLS]
        return binders, super().reduce(compiled)

    def rebuild(self, context: BaseContext, data: tuple[list[Binder], object]) -> CompileResult:
        binders, code = data
        for bind, arguments in binders:
            bind(*arguments)
        return super().rebuild(context, code)


@cache
def _announce() -> None:
    """Tell the user, once in a process, why there will be a wait."""
    logging.getLogger("pymc.dlm").info(
        "Compiling pymc-dlm's kernels, which takes up to a minute the first time that each is used."
    )


class _Cache(FunctionCache):
    """One function's machine code on disk."""

    _impl_class = _Code

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _announce()
        return compiled

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        # A folder that is read-only or full costs the next process time, but is no error.
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _NoCache(NullCache):
    """Keeps nothing, so each process compiles the function."""

    def load_overload(self, signature: Signature, context: BaseContext) -> None:
        _announce()


def _possible_folders(function: Callable[..., object]) -> list[str]:
    """Where Numba may have put a function's machine code."""
    locators = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
    if config.CACHE_DIR:
        locators.append(caching.UserProvidedCacheLocator)
    source = function.__code__.co_filename
    return [locator(function, source).get_cache_path() for locator in locators]


def _stamp(function: Callable[..., object]) -> str:
    """What must be unchanged for a function's machine code to be used again."""
    if function.__module__.startswith(f"{_KERNELS}."):
        return VERSION
    source = Path(function.__code__.co_filename).read_bytes()
    return VERSION + hashlib.sha256(source).hexdigest()


def cache_for(function: Callable[..., object]) -> FunctionCache | NullCache:
    """A function's cache. It keeps nothing if no folder is writable, or the sources are gone."""
    if not _SOURCES:
        return _NoCache()
    try:
        disk_cache = _Cache(function)
        stamp = _stamp(function)
    except OSError:
        return _NoCache()
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return _NoCache()
    # The version is in the name, since another version's index may not even unpickle.
    stem = f"{disk_cache._impl.filename_base}.{VERSION}"
    folders = _possible_folders(function)
    disk_cache._cache_file = _Files(disk_cache.cache_path, stem, stamp, folders)
    return disk_cache
