"""The kernels' disk cache: Numba's own, made safe against upgrades and against racing processes."""

import hashlib
import logging
import zlib
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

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
    """Names each data file by its signature.

    Numba numbers a function's files in turn and takes no lock. Two processes can then give two
    signatures one file, and every later run would call the wrong machine code.
    """

    def _data_name(self, number: int) -> str:
        return super()._data_name(number + self._offset)

    def save(self, key: Any, data: Any) -> None:
        for path in Path(self._cache_path).glob("*.nb[ic]"):
            if VERSION not in path.name:
                with suppress(OSError):
                    path.unlink()
        self._offset = zlib.crc32(repr(key).encode())
        super().save(key, data)


class _Code(CompileResultCacheImpl):
    """Machine code, together with the way to bind the symbols that it calls."""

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


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce()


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
    found._cache_file = _Files(found.cache_path, stem, VERSION)
    return found
