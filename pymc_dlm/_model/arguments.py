"""Checking F, G, V, W and the rest, and bringing them to the shapes that kernels take.

An argument stays a NumPy array unless it is a PyMC expression. Throughout, `argument` is how an
error refers to a value, and `varies` says that it has a time axis just before its other axes.
"""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._graph.tracer import Examples, is_fixed, is_open
from .._kernels.kalman.system import DIFFUSE, PROPER, STATIONARY, STATIONARY_VARIANCE, System
from .._kernels.runtime.jit import Array, Indices
from .._types import ArrayOrTensor, Mask, TensorLike
from .anchors import with_anchors
from .tables.labels import Part
from .tables.masks import unmask
from .tables.values import as_floats

# C0 is a covariance, "diffuse", "stationary", or a list with a word or a variance for each state.
StartLike: TypeAlias = TensorLike | Sequence[TensorLike | None] | None

# The arguments of `DLM` that may change over time.
MAY_VARY = ("F", "G", "V", "W", "A", "c")

# The most states, and the most observed columns. Each of several columns may bring one more state,
# as for its own autoregressive error. Regressors have a limit of their own.
MAX_SIZE = 500
MAX_REGRESSORS = 2000
# The most floats that the filter may store for one series.
MAX_WORKSPACE = 500_000_000
_GIGABYTES_PER_FLOAT = 8e-9

# What rounding may do to the symmetry, and to the eigenvalues, of a correlation matrix.
_SYMMETRY_TOLERANCE = 1e-8
_EIGENVALUE_TOLERANCE = 1e-10


class InitialState(NamedTuple):
    """The prior of n states at time 0."""

    m0: ArrayOrTensor  # (..., n)
    C0: ArrayOrTensor  # (..., n, n), and zero for the states whose start is not PROPER
    kinds: Indices  # (n,) of PROPER, DIFFUSE, STATIONARY or STATIONARY_VARIANCE


@dataclass(frozen=True)
class Matrices:
    """A `System` whose fields may be expressions and have batch axes, and its states' names."""

    system: System
    entries: Indices  # (n, 2): the row and column of each entry of G that is not constant
    states: tuple[str, ...]
    parts: tuple[Part, ...] = ()
    time_varying: tuple[str, ...] = ()

    @property
    def m(self) -> int:
        """The number of observed columns."""
        return shape_of(self.system.V)[-1]


def _has_variable(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_variable(item) for item in value)
    return isinstance(value, Variable)


def tensor(value: object, argument: str, *, gaps: bool = False) -> ArrayOrTensor:
    """Numbers as a checked float array, or an expression as a float64 tensor.

    NaN is refused unless `gaps` is true.
    """
    if value is None:
        raise TypeError(f"{argument} must be a number, an array or a PyMC expression; got None.")
    if isinstance(value, Variable):
        # With at most one named axis, a variable from pymc.dims has no order of axes to guess.
        is_named = hasattr(value, "dims") and value.ndim < 2
        return unmask(pt.as_tensor_variable(value.values if is_named else value))
    if isinstance(value, list | tuple) and _has_variable(value):
        items = [pt.as_tensor_variable(tensor(item, argument, gaps=gaps)) for item in value]
        if len({item.ndim for item in items}) > 1:
            raise ValueError(
                f"{argument} is a sequence whose items differ in shape. "
                "From pm.LKJCholeskyCov, which returns three things, pass chol @ chol.T."
            )
        return pt.stack(items)
    array = as_floats(value, argument)
    if not gaps and np.isnan(array).any():
        raise ValueError(f"{argument} must be finite, but has NaN.")
    return array


def whole_number(value: object, argument: str, least: int = 1) -> int:
    """An integer argument, checked."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def fits_into(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts to the shape `target`."""
    if len(shape) > len(target):
        return False
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return all(length in (1, wanted) for length, wanted in pairs)


def shape_of(value: ArrayOrTensor, expected: int = 1) -> tuple[int, ...]:
    """The present shape. Axes that a symbolic input leaves open get the `expected` length."""
    if isinstance(value, Variable) and None in value.type.shape and is_open(value):
        return tuple(expected if n is None else n for n in value.type.shape)
    return Examples().shape(value)


def known_shape(value: object) -> tuple[int, ...]:
    """The shape of an array or a table, without a copy. It is empty for anything else."""
    shape = getattr(value, "shape", ())
    return shape if isinstance(shape, tuple) else ()


def fix_last(value: ArrayOrTensor, sizes: Sequence[int]) -> ArrayOrTensor:
    """Tell PyTensor the sizes of the last axes."""
    if not isinstance(value, Variable):
        return value
    leading = value.ndim - len(sizes)
    if value.type.shape[leading:] == tuple(sizes):
        return value
    return pt.specify_shape(value, [None] * leading + list(sizes))


def _ndim_at_one_time(value: ArrayOrTensor, varies: bool) -> int:
    return value.ndim - 1 if varies else value.ndim


def _mismatch(argument: str, expected: str, value: ArrayOrTensor, varies: bool) -> ValueError:
    hint = ""
    if varies:
        hint = " after its time axis"
    elif argument in MAY_VARY:
        hint = f". If it changes over time, pass time_varying=({argument!r},)"
    return ValueError(f"{argument} has shape {shape_of(value)}, but needs {expected}{hint}.")


def vector(value: ArrayOrTensor, n: int, argument: str, *, varies: bool = False) -> ArrayOrTensor:
    """A vector of shape (..., n), from one of that shape or from a scalar."""
    if _ndim_at_one_time(value, varies) == 0:
        return value[..., None] * np.ones(n) if n > 1 else value[..., None]
    if shape_of(value, n)[-1] != n:
        expected = f"to be a scalar or to end in an axis of length {n}"
        raise _mismatch(argument, expected, value, varies)
    return fix_last(value, [n])


def _is_semi_definite(M: Array, scale: Array) -> bool:
    """For a symmetric M. `scale` has the products of its standard deviations."""
    correlations = M / np.where(scale > 0, scale, 1.0)
    if np.linalg.eigvalsh(correlations).min() < -_EIGENVALUE_TOLERANCE:
        return False
    # What has no variance can have no covariance, however small.
    return not (M[scale == 0] != 0).any()


def check_covariance(value: ArrayOrTensor, argument: str) -> None:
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
    if (np.abs(M - np.swapaxes(M, -1, -2)) > _SYMMETRY_TOLERANCE * scale).any():
        raise ValueError(
            f"{argument} must be a symmetric covariance matrix, but it differs from its transpose. "
            "For a Cholesky factor L, pass L @ L.T."
        )
    if fixed and not is_diagonal(M) and not _is_semi_definite(M, scale):
        raise ValueError(
            f"{argument} must be positive semi-definite, but it has a negative eigenvalue."
        )


def is_diagonal(M: Array | Mask) -> bool:
    """Whether all the matrices in M, (..., n, n), are zero off the diagonal."""
    return bool(np.count_nonzero(M) == np.count_nonzero(np.diagonal(M, axis1=-2, axis2=-1)))


def variance(value: object, argument: str) -> ArrayOrTensor:
    """Scalar variances with any batch axes, checked."""
    variances = tensor(value, argument)
    if is_fixed(variances):
        check_covariance(np.asarray(Examples()(variances))[..., None, None], argument)
    return variances


def diagonal(value: ArrayOrTensor, n: int = 0) -> ArrayOrTensor:
    """The matrices, (..., n, n), that have the vectors (..., n) on their diagonals."""
    n = n or shape_of(value)[-1]
    return value[..., None] * np.eye(n) if n > 1 else value[..., None]


def covariance(
    value: ArrayOrTensor, n: int, argument: str, *, varies: bool = False
) -> ArrayOrTensor:
    """A covariance of shape (..., n, n), from one of that shape or from its diagonal."""
    expected = f"to be a scalar, a vector of length {n} or a matrix of shape ({n}, {n})"
    ndim = _ndim_at_one_time(value, varies)
    if ndim == 1 and shape_of(value, n)[-1] != n:
        raise _mismatch(argument, expected, value, varies)
    if ndim < 2:
        variances = vector(variance(value, argument), n, argument, varies=varies)
        return diagonal(variances, n)
    if shape_of(value, n)[-2:] != (n, n):
        raise _mismatch(argument, expected, value, varies)
    check_covariance(value, argument)
    return fix_last(value, [n, n])


def _is_word(item: object) -> TypeGuard[str | None]:
    """Whether C0, or an item of it, names a kind of start. None names the default one."""
    return item is None or isinstance(item, str)


def _read_words(
    C0: StartLike, n: int, kinds: dict[str | None, int], argument: str
) -> tuple[object, Indices]:
    """C0 with zeros in place of its words, and the kind of start of each state."""
    items: Sequence[object]
    if _is_word(C0):
        items = [C0] * n
    elif isinstance(C0, list | tuple) and any(_is_word(item) for item in C0):
        items = C0
    else:
        return C0, np.full(n, PROPER)
    if len(items) != n or any(_is_word(item) and item not in kinds for item in items):
        raise ValueError(
            f"{argument} must be a covariance, 'diffuse', 'stationary', or a list of {n} items "
            f"that are each one of those words or a variance; got {C0!r}."
        )
    variances = [0.0 if _is_word(item) else item for item in items]
    return variances, np.array([kinds[item] if _is_word(item) else PROPER for item in items])


def initial_state(
    m0: TensorLike | None, C0: StartLike, n: int, default: int, prefix: str = ""
) -> InitialState:
    """Read the prior of n states. `default` is the kind of start that a C0 of None gives.

    Errors put `prefix` before the names of the two arguments.
    """
    # A stationary start keeps a mean that is given.
    stationary = STATIONARY if m0 is None else STATIONARY_VARIANCE
    kinds_by_word = {
        "diffuse": DIFFUSE,
        "stationary": stationary,
        None: DIFFUSE if default == DIFFUSE else stationary,
    }
    variances, kinds = _read_words(C0, n, kinds_by_word, f"{prefix}C0")
    mean = tensor(0.0 if m0 is None else m0, f"{prefix}m0")
    return InitialState(
        m0=vector(mean, n, f"{prefix}m0"),
        C0=covariance(tensor(variances, f"{prefix}C0"), n, f"{prefix}C0"),
        kinds=kinds,
    )


def count_regressors(parts: Iterable[Part]) -> int:
    return sum(len(part.regressors or ()) for part in parts)


def check_size(T: int, m: int, p: int, regressors: int = 0, *, V_varies: bool = False) -> None:
    """Refuse at once a model whose filter would not fit in memory or finish.

    It has T times, m observed columns and p states, of which `regressors` are coefficients. A V
    that varies is held as a whole matrix for each time, even if it is diagonal.
    """
    if regressors > MAX_REGRESSORS:
        raise ValueError(
            f"The model has {regressors:,} regressors, and the limit is {MAX_REGRESSORS:,}."
        )
    others = p - regressors
    most_states = MAX_SIZE + m if m > 1 else MAX_SIZE
    if m > MAX_SIZE or others > most_states:
        raise ValueError(
            f"The model has {others:,} states and {m:,} observed columns, and the limit is "
            f"{MAX_SIZE} of each, with one more state for each of several columns. For a long "
            "seasonal period, use Fourier with a few harmonics."
        )
    floats = T * (others * others + 3 * m * p)
    remedy = "Use fewer states or times"
    if V_varies:
        floats += T * m * m
        remedy += ", or a V that does not vary"
    if floats > MAX_WORKSPACE:
        raise ValueError(
            f"A series of {T:,} times with {others} states and {m} column(s) needs "
            f"{_GIGABYTES_PER_FLOAT * floats:.1f} GB for one path, and the limit is "
            f"{_GIGABYTES_PER_FLOAT * MAX_WORKSPACE:.0f} GB. {remedy}."
        )


def varying_names(time_varying: str | Iterable[str], allowed: Sequence[str]) -> tuple[str, ...]:
    """The argument `time_varying`, checked."""
    names = (time_varying,) if isinstance(time_varying, str) else tuple(time_varying)
    wrong = [name for name in names if name not in allowed]
    if wrong:
        raise ValueError(f"time_varying may name {', '.join(allowed)}; got {wrong[0]!r}.")
    return names


def with_time(value: ArrayOrTensor, ndim: int, *, varies: bool = False) -> ArrayOrTensor:
    """The value with a time axis before its last `ndim` axes. It has length 1 unless it varies."""
    if varies:
        return value
    last_axes = (slice(None),) * ndim
    return value[..., None, *last_axes]


def timed(value: object, argument: str, varying: Sequence[str]) -> ArrayOrTensor:
    """`tensor`, for an argument that may have been declared time-varying."""
    varies = argument in varying
    # F and A may be missing at times when the data are.
    checked = tensor(value, argument, gaps=varies and argument in ("F", "A"))
    if varies and checked.ndim == 0:
        raise ValueError(f"{argument} is named in time_varying, but is a scalar with no time axis.")
    return checked


def _given_matrix_shape(value: object, varies: bool) -> tuple[int, ...] | None:
    """(times, rows, columns) of an argument, if it is an array with all those axes."""
    shape = known_shape(value)
    if varies:
        return shape[-3:] if len(shape) >= 3 else None
    return (1, *shape[-2:]) if len(shape) >= 2 else None


def _check_given_sizes(F: TensorLike, G: TensorLike, varying: Sequence[str]) -> None:
    """Refuse an F or G that is past the limits before it is copied.

    One of the wrong shape is let through, since it has a more telling error coming.
    """
    F_shape = _given_matrix_shape(F, varies="F" in varying)
    m = 1
    if isinstance(F, pt.TensorVariable) and _ndim_at_one_time(F, varies="F" in varying) >= 2:
        m = shape_of(F)[-2]
    if F_shape is not None:
        T, m, p = F_shape
        if known_shape(G)[-1:] in ((), (p,)):
            check_size(T, m, p)
    G_shape = _given_matrix_shape(G, varies="G" in varying)
    if G_shape is not None:
        T, rows, p = G_shape
        if rows == p:
            check_size(T, m, p)


def _transition_matrix(G: ArrayOrTensor, varies: bool) -> ArrayOrTensor:
    """G as a square matrix."""
    if _ndim_at_one_time(G, varies) == 0:
        G = G[..., None, None]
    if _ndim_at_one_time(G, varies) < 2 or shape_of(G)[-1] != shape_of(G)[-2]:
        raise _mismatch("G", "to be a scalar or a square matrix", G, varies)
    return G


def _observation_matrix(F: ArrayOrTensor, p: int, varies: bool) -> ArrayOrTensor:
    """F as a matrix with p columns. A scalar or a vector is its only row."""
    matrix = F
    if _ndim_at_one_time(matrix, varies) == 0:
        matrix = matrix[..., None]
    if _ndim_at_one_time(matrix, varies) == 1:
        matrix = matrix[..., None, :]
    if shape_of(matrix, p)[-1] != p:
        raise _mismatch("F", f"shape (m, {p}), to match the {p} states of G", F, varies)
    return matrix


def general_matrices(
    F: TensorLike,
    G: TensorLike,
    V: TensorLike,
    W: TensorLike,
    m0: TensorLike | None,
    C0: StartLike,
    A: TensorLike,
    c: TensorLike,
    time_varying: Iterable[str],
) -> Matrices:
    """The arguments of `DLM`, checked."""
    varying = varying_names(time_varying, MAY_VARY)
    varies = {name: name in varying for name in MAY_VARY}
    _check_given_sizes(F, G, varying)
    arguments = {"F": F, "G": G, "V": V, "W": W, "A": A, "c": c}
    given = {name: timed(value, name, varying) for name, value in arguments.items()}

    transition = _transition_matrix(given["G"], varies["G"])
    # Where a symbolic G leaves the number of states open, F gives it.
    is_scalar_F = _ndim_at_one_time(given["F"], varies["F"]) == 0
    p = shape_of(transition, 1 if is_scalar_F else shape_of(given["F"])[-1])[-1]
    observation = _observation_matrix(given["F"], p, varies["F"])
    m = shape_of(observation)[-2]

    # Variances that change over time are about to become a whole matrix for each time.
    diagonals = [given[name] for name in ("V", "W") if varies[name] and given[name].ndim < 3]
    check_size(max((shape_of(x)[0] for x in diagonals), default=1), m, p, V_varies=varies["V"])

    def as_covariance(name: str, n: int) -> ArrayOrTensor:
        matrix = covariance(given[name], n, name, varies=varies[name])
        return with_time(matrix, 2, varies=varies[name])

    def as_intercept(name: str, n: int) -> ArrayOrTensor:
        intercept = vector(given[name], n, name, varies=varies[name])
        return with_time(intercept, 1, varies=varies[name])

    start = initial_state(m0, C0, p, DIFFUSE)
    system = System(
        F=with_time(fix_last(observation, [m, p]), 2, varies=varies["F"]),
        G=with_time(fix_last(transition, [p, p]), 2, varies=varies["G"]),
        V=as_covariance("V", m),
        W=as_covariance("W", p),
        m0=start.m0,
        C0=start.C0,
        A=as_intercept("A", m),
        c=as_intercept("c", p),
        start=with_anchors(start.kinds, transition),
    )
    is_symbolic = np.full((p, p), isinstance(transition, Variable))
    return Matrices(
        system=system,
        entries=np.argwhere(is_symbolic).copy(),
        states=tuple(f"state_{i}" for i in range(p)),
        time_varying=varying,
    )
