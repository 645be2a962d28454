"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numpy.typing import NDArray

from .cache import cache_for

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
RNG_TYPE = numba.typeof(np.random.default_rng(0))

# Fused multiply-adds, and reordered sums where asked for. Neither assumes away NaN or inf.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": True}
_REORDERED = {"contract", "reassoc"}


def _lazy(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(**(_OPTIONS | options), no_cfunc_wrapper=True)(function)
    compiled._cache = cache_for(function)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call."""
    return _lazy(function)


def driver(function: Callable[..., Any]) -> Any:
    """Compile a function that may run for long, and so lets other threads run meanwhile."""
    return _lazy(function, nogil=True)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a function whose sums may be reordered, so that they vectorise."""
    return _lazy(function, fastmath=_REORDERED)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into its callers, without counting references to its arrays.

    The counts would double the cost of a small filter. It must neither make nor return an array.
    """
    return _lazy(function, forceinline=True, _nrt=False)


def inline_record(function: Callable[..., Any]) -> Any:
    """`inline` for a function that takes a task's record, which Numba reads only with counts on."""
    return _lazy(function, forceinline=True)


def c_function(function: Callable[..., Any], result: Any, *arguments: Any) -> Any:
    """Compile a function now, for calls by its `address`."""
    # `numba.cfunc` would compile and save it before its cache could be replaced.
    compiled = CFunc(function, (arguments, result), locals={}, options=dict(_OPTIONS))
    compiled._cache = cache_for(function)
    compiled.compile()
    return compiled
