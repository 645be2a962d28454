"""How kernels are compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numpy.typing import NDArray

from .cache import cache_for
from .linking import link_by_symbol, link_into_callers

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
RNG_TYPE = numba.typeof(np.random.default_rng(0))

# Fused multiply-adds, and reordered sums where asked for. Neither assumes away NaN or inf.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": True}
_REORDERED = {"contract", "reassoc"}


def _dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    compiled = numba.njit(**options, no_cfunc_wrapper=True)(function)
    compiled._cache = cache_for(function)
    return compiled


def _for_python(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A function that runs `entry`, its form for Python, which is compiled on its first call."""
    entry = _dispatcher(function, options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return entry(*arguments)

    call.entry = entry  # type: ignore[attr-defined]
    return call


def _lazy(function: Callable[..., Any], **options: Any) -> Any:
    call = _for_python(function, _OPTIONS | options)
    link_into_callers(call, function, _OPTIONS | options)
    return call


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function when Python or another kernel first calls it."""
    return _lazy(function)


def large(function: Callable[..., Any]) -> Any:
    """`kernel`, for a function that is too large to compile again for each of its callers."""
    call = _for_python(function, _OPTIONS)
    link_by_symbol(call)
    return call


def driver(function: Callable[..., Any]) -> Any:
    """Compile a function for Python alone. It may run for long, and lets other threads run."""
    return _dispatcher(function, _OPTIONS | {"nogil": True})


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
    compiled: Any = CFunc(function, (arguments, result), locals={}, options=dict(_OPTIONS))
    compiled._cache = cache_for(function)
    compiled.compile()
    return compiled
