"""How kernels are compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numpy.typing import NDArray

from .cache import cache_for
from .linking import link_by_symbol, link_into_callers, pipeline

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
RNG_TYPE = numba.typeof(np.random.default_rng(0))

# Fused multiply-adds, and reordered sums where asked for. Neither assumes away NaN or inf.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": True}
_REORDERED = {"contract", "reassoc"}


def _dispatcher(function: Callable[..., Any], is_cold: bool = False, **options: Any) -> Any:
    options = _OPTIONS | options | {"no_cfunc_wrapper": True, "pipeline_class": pipeline(is_cold)}
    compiled = numba.njit(**options)(function)
    compiled._cache = cache_for(function)
    return compiled


def _lazy(function: Callable[..., Any], **options: Any) -> Any:
    """A function that runs `code` for Python, and is linked into the kernels that call it."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return code(*arguments)

    code = call.code = _dispatcher(function, **options)  # type: ignore[attr-defined]
    link_into_callers(call, function, _OPTIONS | options)
    return call


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function when Python or another kernel first calls it."""
    return _lazy(function)


def large(function: Callable[..., Any]) -> Any:
    """`kernel`, for a function that is too large to compile again for each of its callers."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return for_python(*arguments)

    def enter(*arguments: Any) -> Any:
        return call(*arguments)

    enter.__qualname__ = f"enter_{function.__name__}"
    for_python = _dispatcher(enter, is_cold=True)
    call.code = _dispatcher(function, no_cpython_wrapper=True)  # type: ignore[attr-defined]
    link_by_symbol(call)
    return call


def driver(function: Callable[..., Any]) -> Any:
    """Compile a function for Python alone. It may run for long, and lets other threads run."""
    return _dispatcher(function, nogil=True)


def cold(function: Callable[..., Any]) -> Any:
    """`driver`, for a function that does little but call others, and so is optimised less."""
    return _dispatcher(function, is_cold=True, nogil=True)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a function whose sums may be reordered, so that they vectorise."""
    return _lazy(function, fastmath=_REORDERED)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into its callers, without counting references to its arrays.

    The counts would double the cost of a small filter. It must neither make nor return an array.
    """
    return _lazy(function, forceinline=True, _nrt=False)


def inline_counted(function: Callable[..., Any]) -> Any:
    """`inline` with reference counts, for a function that makes arrays or reads packed fields."""
    return _lazy(function, forceinline=True)


def c_function(function: Callable[..., Any], result: Any, *arguments: Any) -> Any:
    """Compile a function now, for calls by its `address`."""
    # `numba.cfunc` would compile and save it before its cache could be replaced.
    compiled: Any = CFunc(
        function, (arguments, result), locals={}, options=dict(_OPTIONS), pipeline_class=pipeline()
    )
    compiled._cache = cache_for(function)
    compiled.compile()
    return compiled


def inline_reduction(function: Callable[..., Any]) -> Any:
    """`inline` and `reduction` together."""
    return _lazy(function, forceinline=True, _nrt=False, fastmath=_REORDERED)
