"""The decorators that compile a function.

| decorator | called from | its machine code is |
|---|---|---|
| `kernel`, `reduction`, `uncounted` | Python or kernels | copied into each caller |
| `inline` and its variants | Python or kernels | merged into the body of each caller |
| `large`, `hot` | Python or kernels | compiled once, and shared by its callers |
| `driver`, `cold` | Python | compiled once, and run without the GIL |

A kernel takes its arguments by position only.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numpy.typing import NDArray

from .cache import cache_for
from .linking import Assembled, Cold, Hot, Kernel, link_by_symbol, link_into_callers, pipeline

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
RNG_TYPE = numba.typeof(np.random.default_rng(0))

Result = TypeVar("Result")

# Fused multiply-adds, and reordered sums where asked for. Neither assumes away NaN or inf.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": True}
_REORDERED = {"contract", "reassoc"}


def _dispatcher(
    function: Callable[..., object], library: type[Assembled], **options: Any
) -> Dispatcher:
    """Numba's compiled form of a function, with our options, pipeline and cache."""
    settings = _OPTIONS | options
    compile_lazily = numba.njit(**settings, no_cfunc_wrapper=True, pipeline_class=pipeline(library))
    dispatcher = compile_lazily(function)
    dispatcher._cache = cache_for(function)
    return dispatcher


def _linked(function: Callable[..., Result], **options: Any) -> Kernel[Result]:
    """A function that runs compiled for Python, and is copied into the kernels that call it."""
    code = _dispatcher(function, Assembled, **options)

    @wraps(function)
    def call(*arguments: Any) -> Result:
        return code(*arguments)

    linked = cast(Kernel[Result], call)
    linked.code = code
    link_into_callers(linked, function, _OPTIONS | options)
    return linked


def kernel(function: Callable[..., Result]) -> Kernel[Result]:
    """Compile a function when Python or another kernel first calls it."""
    return _linked(function)


def reduction(function: Callable[..., Result]) -> Kernel[Result]:
    """`kernel`, for a function whose sums may be reordered, so that they vectorise."""
    return _linked(function, fastmath=_REORDERED)


def uncounted(function: Callable[..., Result]) -> Kernel[Result]:
    """`kernel`, without counting references. It must neither make nor return an array."""
    return _linked(function, _nrt=False)


def inline(function: Callable[..., Result]) -> Kernel[Result]:
    """Compile a function into its callers, without counting references to its arrays.

    The counts would double the cost of a small filter. It must neither make nor return an array.
    """
    return _linked(function, forceinline=True, _nrt=False)


def inline_reduction(function: Callable[..., Result]) -> Kernel[Result]:
    """`inline` and `reduction` together."""
    return _linked(function, forceinline=True, _nrt=False, fastmath=_REORDERED)


def inline_counted(function: Callable[..., Result]) -> Kernel[Result]:
    """`inline` with reference counts, for a function that makes arrays or reads packed fields."""
    return _linked(function, forceinline=True)


def _shared(function: Callable[..., Result], library: type[Assembled]) -> Kernel[Result]:
    """A function that runs compiled for Python, and that kernels call through a symbol."""

    @wraps(function)
    def call(*arguments: Any) -> Result:
        return from_python(*arguments)

    # Python calls the shared code through this small function, which only it needs compiled.
    def enter(*arguments: Any) -> Result:
        return call(*arguments)

    enter.__qualname__ = f"enter_{function.__name__}"
    from_python = _dispatcher(enter, Cold)
    shared = cast(Kernel[Result], call)
    shared.code = _dispatcher(function, library, no_cpython_wrapper=True)
    link_by_symbol(shared)
    return shared


def large(function: Callable[..., Result]) -> Kernel[Result]:
    """`kernel`, for a function that is too large to compile again for each of its callers."""
    return _shared(function, Assembled)


def hot(function: Callable[..., Result]) -> Kernel[Result]:
    """`large`, for a function that takes most of a sampler's time, and so is optimised more."""
    return _shared(function, Hot)


def driver(function: Callable[..., object]) -> Dispatcher:
    """Compile a function for Python alone. It may run for long, and lets other threads run."""
    return _dispatcher(function, Assembled, nogil=True)


def cold(function: Callable[..., object]) -> Dispatcher:
    """`driver`, for a function that does little but call others, and so is optimised less."""
    return _dispatcher(function, Cold, nogil=True)


def c_function(
    function: Callable[..., object], result: types.Type, *arguments: types.Type
) -> CFunc:
    """Compile a function now, for calls by its `address`."""
    # `numba.cfunc` would compile and save it before its cache could be replaced.
    compiled = CFunc(
        function,
        (arguments, result),
        locals={},
        options=dict(_OPTIONS),
        pipeline_class=pipeline(Assembled),
    )
    compiled._cache = cache_for(function)  # type: ignore[attr-defined]
    compiled.compile()
    return compiled
