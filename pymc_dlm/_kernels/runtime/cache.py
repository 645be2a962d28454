"""The kernels' disk cache: Numba's own, made safe against upgrades and against racing processes."""

import hashlib
import logging
import os
import zlib
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from numba.core import caching, config
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, NullCache


def _sources(folder: Any) -> list[bytes]:
    found = []
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            found.append(entry.read_bytes())
        elif entry.name != "__pycache__" and entry.is_dir():
            found += _sources(entry)
    return found


_SOURCES = _sources(files(__package__.rpartition(".")[0]))
# Machine code holds the kernels that it calls, but Numba looks only at the caller's own file.
VERSION = hashlib.sha256(b"\0".join(_SOURCES)).hexdigest()[:16]

# For each symbol that stands for a kernel: a function that binds it, and the arguments for that.
SYMBOLS: dict[str, tuple[Any, ...]] = {}


class _Files(IndexDataCacheFile):
    """Names each data file by its signature, and also reads from folders that are read-only.

    Numba numbers a function's files in turn and takes no lock. Two processes can then give two
    signatures one file, and every later run would call the wrong machine code.
    """

    def __init__(self, folder: str, stem: str, other_folders: list[str]) -> None:
        super().__init__(folder, stem, VERSION)
        self._stem = stem
        self._other_folders = other_folders

    def load(self, key: Any) -> Any:
        # Numba passes over a folder that it cannot write, even if an image's builder has filled it.
        read_only = [folder for folder in self._other_folders if not os.access(folder, os.W_OK)]
        for folder in [self._cache_path, *read_only]:
            with suppress(OSError):
                data = IndexDataCacheFile(folder, self._stem, VERSION).load(key)
                if data is not None:
                    return data
        return None

    def _data_name(self, number: int) -> str:
        return super()._data_name(number + self._offset)

    def save(self, key: Any, data: Any) -> None:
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

    def reduce(self, compiled: Any) -> Any:
        names = [function.name for function in compiled.library._final_module.functions]
        return [SYMBOLS[name] for name in names if name in SYMBOLS], super().reduce(compiled)

    def rebuild(self, context: Any, data: Any) -> Any:
        symbols, code = data
        for bind, *arguments in symbols:
            bind(*arguments)
        return super().rebuild(context, code)


@cache
def _announce() -> None:
    logging.getLogger("pymc.dlm").info(
        "Compiling pymc-dlm's kernels, which takes up to a minute the first time that each is used."
    )


class _Cache(FunctionCache):
    _impl_class = _Code

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _announce()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A folder that is read-only or full costs the next process time, but is no error.
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce()


def _possible_folders(function: Any) -> list[str]:
    """Where Numba may have put a function's machine code."""
    locators = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
    if config.CACHE_DIR:
        locators.append(caching.UserProvidedCacheLocator)
    source = function.__code__.co_filename
    return [locator(function, source).get_cache_path() for locator in locators]


def cache_for(function: Any) -> Any:
    """A function's cache. It keeps nothing if no folder is writable, or the sources are gone."""
    if not _SOURCES:
        return _NoCache()
    try:
        found = _Cache(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return _NoCache()
    # The version is in the name, since another version's index may not even unpickle.
    stem = f"{found._impl.filename_base}.{VERSION}"
    found._cache_file = _Files(found.cache_path, stem, _possible_folders(function))
    return found
