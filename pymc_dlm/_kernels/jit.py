"""How kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
RNG_TYPE = numba.typeof(np.random.default_rng(0))

# Fused multiply-adds, and reordered sums where asked for. Neither assumes away NaN or inf.
_FUSED = {"contract"}
_REORDERED = {"contract", "reassoc"}


def _name_files_by_signature(compiled: Any) -> Any:
    """Make the disk cache safe for processes that compile at the same time.

    Numba numbers a function's files in turn and takes no lock. Two processes can then give two
    signatures one file, and every later run would call the wrong machine code.
    """
    files = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if files is not None and hasattr(files, "_data_name"):
        save, name = files.save, files._data_name

        def save_by_signature(key: Any, data: Any) -> None:
            files._data_name = lambda n: name(n + zlib.crc32(repr(key).encode()))
            save(key, data)

        files.save = save_by_signature
    return compiled


def compile_cached(decorator: Callable[..., Any], function: Any, **options: Any) -> Any:
    """Apply a Numba decorator, with the disk cache if any folder is writable."""
    options = {"error_model": "numpy", "fastmath": _FUSED, "_nrt": True, **options}
    try:
        return _name_files_by_signature(decorator(cache=True, **options)(function))
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return decorator(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call."""
    return compile_cached(numba.njit, function, no_cfunc_wrapper=True)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a function whose sums may be reordered, so that they vectorise."""
    return compile_cached(numba.njit, function, no_cfunc_wrapper=True, fastmath=_REORDERED)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into its callers, without counting references to its arrays.

    The counts would double the cost of a small filter. It must neither make nor return an array.
    """
    return compile_cached(numba.njit, function, no_cfunc_wrapper=True, forceinline=True, _nrt=False)


def inline_record(function: Callable[..., Any]) -> Any:
    """`inline` for a function that takes a task's record, which Numba reads only with counts on."""
    return compile_cached(numba.njit, function, no_cfunc_wrapper=True, forceinline=True)
