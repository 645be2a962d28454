"""How kernels are compiled and cached."""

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


def compile_cached(decorator: Callable[..., Any], function: Any, **options: Any) -> Any:
    """Apply a Numba decorator, with the disk cache if any folder is writable."""
    options = {"error_model": "numpy", "fastmath": _FUSED, **options}
    try:
        return decorator(cache=True, **options)(function)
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
    """Compile a small function into its callers, which spares its arrays' reference counts."""
    return compile_cached(numba.njit, function, no_cfunc_wrapper=True, forceinline=True)
