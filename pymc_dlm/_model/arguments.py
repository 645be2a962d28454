"""Checking F, G, V, W and the rest, and bringing them to the shapes that kernels take.

An argument stays a NumPy array unless it is a PyMC expression.
"""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._graph.tracer import Examples, is_fixed, is_open
from .._kernels.kalman.system import DIFFUSE, PROPER, STATIONARY, STATIONARY_VARIANCE, System
from .._kernels.runtime.jit import Indices
from .._types import TensorLike
from .anchors import with_anchors
from .tables.labels import Part
from .tables.masks import unmask
from .tables.values import as_floats

# C0 is a covariance, "diffuse", "stationary", or a list with a word or a variance for each state.
StartLike: TypeAlias = TensorLike | Sequence[TensorLike | None] | None

MAX_SIZE, MAX_REGRESSORS = 500, 2000
MAX_WORKSPACE = 500_000_000


def _has_variable(value: Any) -> bool:
    nested = isinstance(value, list | tuple) and any(map(_has_variable, value))
    return nested or isinstance(value, Variable)


def tensor(value: Any, argument: str, gaps: bool = False) -> Any:
    """Numbers as a checked float array, or an expression as a float64 tensor."""
    if value is None:
        raise TypeError(f"{argument} must be a number, an array or a PyMC expression; got None.")
    if not _has_variable(value):
        array = as_floats(value, argument)
        if not gaps and np.isnan(array).any():
            raise ValueError(f"{argument} must be finite, but has NaN.")
        return array
    if isinstance(value, Variable):
        # With one named axis at most, a variable from pymc.dims has only one reading.
        is_named = hasattr(value, "dims") and value.ndim < 2
        return unmask(pt.as_tensor_variable(value.values if is_named else value))
    parts = [pt.as_tensor_variable(tensor(part, argument, gaps)) for part in value]
    if len({part.ndim for part in parts}) > 1:
        raise ValueError(
            f"{argument} is a sequence whose items differ in shape. "
            "From pm.LKJCholeskyCov, which returns three things, pass chol @ chol.T."
        )
    return pt.stack(parts)


def whole_number(value: Any, argument: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def fits_into(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether an array of shape `own` broadcasts to `shape`."""
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(a in (1, b) for a, b in pairs)


def shape_of(value: Any, expected: int = 1) -> tuple[int, ...]:
    """The shape. Axes that a symbolic input leaves open get the `expected` length."""
    if isinstance(value, Variable) and None in value.type.shape and is_open(value):
        return tuple(expected if n is None else n for n in value.type.shape)
    return Examples().shape(value)


def known_shape(value: Any) -> tuple[int, ...]:
    """The shape of an array or a table, without a copy. It is empty for anything else."""
    shape = getattr(value, "shape", ())
    return shape if isinstance(shape, tuple) else ()


def fix_last(value: Any, sizes: Sequence[int]) -> Any:
    """Tell PyTensor the sizes of the last axes."""
    if not isinstance(value, Variable) or value.type.shape[value.ndim - len(sizes) :] == tuple(
        sizes
    ):
        return value
    return pt.specify_shape(value, [None] * (value.ndim - len(sizes)) + list(sizes))


def _mismatch(argument: str, expected: str, value: Any, varies: bool) -> ValueError:
    hint = " after its time axis" if varies else ""
    if not varies and argument in "FGVWAc":
        hint = f". If it changes over time, pass time_varying=({argument!r},)"
    return ValueError(f"{argument} has shape {shape_of(value)}, but needs {expected}{hint}.")


def vector(value: Any, n: int, argument: str, varies: bool = False) -> Any:
    """(..., n), from that or from a scalar; with a time axis before it if it `varies`."""
    if value.ndim == varies:
        return value[..., None] * np.ones(n) if n > 1 else value[..., None]
    if shape_of(value, n)[-1] != n:
        raise _mismatch(
            argument, f"to be a scalar or to end in an axis of length {n}", value, varies
        )
    return fix_last(value, [n])


def check_covariance(value: Any, argument: str) -> None:
    """Refuse a matrix that is not symmetric or, if it is fixed, not positive semi-definite."""
    fixed = is_fixed(value)
    if not fixed and (is_open(value) or shape_of(value)[-1] <= 1):
        return
    M = Examples()(value)
    variances = np.diagonal(M, axis1=-2, axis2=-1)
    if fixed and not (np.isfinite(M).all() and (variances >= 0).all()):
        raise ValueError(f"{argument} is a variance and must be at least 0; got {variances.min()}.")
    sd = np.sqrt(np.abs(variances))
    scale = sd[..., None] * sd[..., None, :]
    if (np.abs(M - np.swapaxes(M, -1, -2)) > 1e-8 * scale).any():
        raise ValueError(
            f"{argument} must be a symmetric covariance matrix, but it differs from its transpose. "
            "For a Cholesky factor L, pass L @ L.T."
        )
    if fixed and np.count_nonzero(M) > np.count_nonzero(variances):
        least = np.linalg.eigvalsh(M / np.where(scale > 0, scale, 1.0)).min()
        if least < -1e-10 or (M[scale == 0] != 0).any():
            raise ValueError(
                f"{argument} must be positive semi-definite, but it has a negative eigenvalue."
            )


def variance(value: Any, argument: str) -> Any:
    """Scalar variances, with any batch axes."""
    value = tensor(value, argument)
    if is_fixed(value):
        check_covariance(np.asarray(Examples()(value))[..., None, None], argument)
    return value


def diagonal(value: Any, n: int = 0) -> Any:
    """(..., n, n) from (..., n). Many entries are set one by one, which is quicker to trace."""
    n = n or shape_of(value)[-1]
    if n < 30 or value.ndim > 1 or not isinstance(value, Variable):
        return value[..., None] * np.eye(n) if n > 1 else value[..., None]
    return pt.zeros((n, n))[np.arange(n), np.arange(n)].set(value)


def covariance(value: Any, n: int, argument: str, varies: bool = False) -> Any:
    """(..., n, n), from that or from the scalar or vector on a diagonal."""
    expected = f"to be a scalar, a vector of length {n} or a matrix of shape ({n}, {n})"
    if value.ndim - varies < 2:
        if value.ndim > varies and shape_of(value, n)[-1] != n:
            raise _mismatch(argument, expected, value, varies)
        return diagonal(vector(variance(value, argument), n, argument, varies), n)
    if shape_of(value, n)[-2:] != (n, n):
        raise _mismatch(argument, expected, value, varies)
    check_covariance(value, argument)
    return fix_last(value, [n, n])


def start(m0: Any, C0: Any, n: int, default: int, owner: str = "") -> tuple[Any, Any, Indices]:
    """(m0, C0, kinds) for n states. C0 may be, or list state by state, a kind of start."""
    stationary = STATIONARY if m0 is None else STATIONARY_VARIANCE
    named = {"diffuse": DIFFUSE, "stationary": stationary}
    named[None] = DIFFUSE if default == DIFFUSE else stationary  # type: ignore[index]

    def is_kind(item: Any) -> bool:
        return item is None or isinstance(item, str)

    kinds = np.full(n, PROPER)
    if is_kind(C0) or (isinstance(C0, list | tuple) and any(map(is_kind, C0))):
        items = [C0] * n if is_kind(C0) else C0
        if len(items) != n or any(is_kind(item) and item not in named for item in items):
            raise ValueError(
                f"{owner}C0 must be a covariance, 'diffuse', 'stationary', or a list of {n} items "
                f"that are each one of those words or a variance; got {C0!r}."
            )
        kinds = np.array([named[item] if is_kind(item) else PROPER for item in items])
        C0 = [0.0 if is_kind(item) else item for item in items]
    mean = vector(tensor(0.0 if m0 is None else m0, f"{owner}m0"), n, f"{owner}m0")
    return mean, covariance(tensor(C0, f"{owner}C0"), n, f"{owner}C0"), kinds


def count_regressors(parts: Iterable[Part]) -> int:
    return sum(len(part.regressors or ()) for part in parts)


def check_size(T: int, m: int, p: int, regressors: int = 0) -> None:
    """Refuse at once a model whose filter would not fit in memory or finish.

    `regressors` counts those of the states that are coefficients, which have their own limit.
    """
    if regressors > MAX_REGRESSORS:
        raise ValueError(
            f"The model has {regressors:,} regressors, and the limit is {MAX_REGRESSORS:,}."
        )
    p -= regressors
    if max(m, p) > MAX_SIZE:
        raise ValueError(
            f"The model has {p:,} states and {m:,} observed columns, and the limit is {MAX_SIZE} "
            "of each. For a long seasonal period, use Fourier with a few harmonics."
        )
    cells = T * (p * p + 3 * m * (p + regressors) + m * m)
    if cells > MAX_WORKSPACE:
        raise ValueError(
            f"A series of {T:,} times with {p} states needs {8e-9 * cells:.1f} GB for one path, "
            f"and the limit is {8e-9 * MAX_WORKSPACE:.0f} GB. Use fewer states or times."
        )


def varying_names(time_varying: str | Iterable[str], allowed: str) -> tuple[str, ...]:
    names = (time_varying,) if isinstance(time_varying, str) else tuple(time_varying)
    for name in names:
        if name not in tuple(allowed):
            raise ValueError(f"time_varying may name {', '.join(allowed)}; got {name!r}.")
    return names


def with_time(value: Any, core: int, varies: bool) -> Any:
    return value if varies else value[..., None, *[slice(None)] * core]


def timed(value: Any, argument: str, varying: Sequence[str]) -> Any:
    """`tensor`, for an argument that may have been declared time-varying."""
    value = tensor(value, argument, gaps=argument in varying and argument in "FA")
    if argument in varying and value.ndim == 0:
        raise ValueError(f"{argument} is named in time_varying, but is a scalar with no time axis.")
    return value


@dataclass(frozen=True)
class Matrices:
    """A `System` whose fields may be expressions and have batch axes, and its states' names."""

    system: System
    entries: Indices  # (n, 2) where G is not constant
    states: tuple[str, ...]
    parts: tuple[Part, ...] = ()
    time_varying: tuple[str, ...] = ()

    @property
    def m(self) -> int:
        return shape_of(self.system.V)[-1]


def _check_given_sizes(F: Any, G: Any, varying: Sequence[str]) -> None:
    """Refuse an F or G that is past the limits before it is copied."""
    for name, value in (("F", F), ("G", G)):
        shape, varies = known_shape(value), name in varying
        if len(shape) < 2 + varies:
            continue
        rows, columns = shape[-2:]
        # With the wrong shape, an argument has a more telling error coming.
        if name == "G" and rows == columns:
            check_size(shape[-3] if varies else 1, 1, columns)
        elif name == "F" and known_shape(G)[-1:] in ((), (columns,)):
            check_size(shape[-3] if varies else 1, rows, columns)


def general_matrices(
    F: Any, G: Any, V: Any, W: Any, m0: Any, C0: Any, A: Any, c: Any, time_varying: Any
) -> Matrices:
    """The arguments of `DLM`, checked."""
    varying = varying_names(time_varying, "FGVWAc")
    _check_given_sizes(F, G, varying)
    F, G, V, W, A, c = (
        timed(x, k, varying) for x, k in zip((F, G, V, W, A, c), "FGVWAc", strict=True)
    )
    G = G[..., None, None] if G.ndim == ("G" in varying) else G
    if G.ndim - ("G" in varying) < 2 or shape_of(G)[-1] != shape_of(G)[-2]:
        raise _mismatch("G", "to be a scalar or a square matrix", G, "G" in varying)
    p = shape_of(G, shape_of(F)[-1] if F.ndim > ("F" in varying) else 1)[-1]
    given = F
    while F.ndim - ("F" in varying) < 2:
        F = F[..., None] if F.ndim == ("F" in varying) else F[..., None, :]
    m = shape_of(F)[-2]
    if shape_of(F, p)[-1] != p:
        raise _mismatch("F", f"shape (m, {p}), to match the {p} states of G", given, "F" in varying)
    # A variance that changes over time is about to become a matrix for each time.
    lengths = [shape_of(x)[0] for x, k in ((V, "V"), (W, "W")) if k in varying and x.ndim < 3]
    check_size(max(lengths, default=1), m, p)
    m0, C0, kinds = start(m0, C0, p, DIFFUSE)
    system = System(
        with_time(fix_last(F, [m, p]), 2, "F" in varying),
        with_time(fix_last(G, [p, p]), 2, "G" in varying),
        with_time(covariance(V, m, "V", "V" in varying), 2, "V" in varying),
        with_time(covariance(W, p, "W", "W" in varying), 2, "W" in varying),
        m0,
        C0,
        with_time(vector(A, m, "A", "A" in varying), 1, "A" in varying),
        with_time(vector(c, p, "c", "c" in varying), 1, "c" in varying),
        with_anchors(kinds, G),
    )
    entries = np.argwhere(np.full((p, p), isinstance(G, Variable))).copy()
    return Matrices(system, entries, tuple(f"state_{i}" for i in range(p)), time_varying=varying)
