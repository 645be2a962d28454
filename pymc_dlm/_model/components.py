"""Structural components. Each is a small block of the state, and `+` stacks them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._graph.tracer import Examples, is_fixed
from .._kernels.system import DIFFUSE, STATIONARY
from .arguments import check_size, fix_last, shape_of, start, tensor, variance, vector
from .tables.times import as_times
from .tables.values import as_floats, refuse_categories

# A sparse matrix: scalars, with any batch axes, by (row, column).
Entries = dict[tuple[int, int], Any]


@dataclass
class Block:
    """One component's share of the model. F is a row, or has shape (..., T, states)."""

    states: list[str]
    F: Any
    G: Entries
    W: Entries = field(default_factory=dict)


class Component:
    """A part of a `Structural` model. Components add with `+`.

    Parameters
    ----------
    name : str, optional
        Its name in results. Two components of one kind need their own names.
    m0, C0 : optional
        The mean and covariance of its states at time 0, as for `DLM`. The default start is
        diffuse, except for `AR` and `ARMA`, where it is stationary.
    """

    _default_name = ""
    _default_start = DIFFUSE
    _block: Block

    def __init__(self, name: str | None) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"A component's name must be a string; got {name!r}.")
        self.name = name or self._default_name

    def _define(self, block: Block, m0: Any, C0: Any) -> None:
        self._block = block
        self._start = start(m0, C0, len(block.states), self._default_start, self._argument(""))

    def _argument(self, argument: str) -> str:
        return f"{type(self).__name__} {self.name!r}: {argument}"

    def _variance(self, value: Any, argument: str = "W") -> Any:
        return variance(value, self._argument(argument))

    def _count(self, value: Any, argument: str, least: int, hint: str = "") -> int:
        if not (isinstance(value, numbers.Real) and float(value) >= least and value % 1 == 0):
            raise ValueError(
                f"{self._argument(argument)} must be a whole number of at least {least}; "
                f"got {value!r}.{hint}"
            )
        return int(float(value))

    def _period(self, value: Any) -> Any:
        period = tensor(value, self._argument("period"))
        if is_fixed(period) and np.any(Examples()(period) < 2):
            raise ValueError(f"{self._argument('period')} must be at least 2; got {value!r}.")
        return period

    def _lags(self, n: int) -> list[str]:
        check_size(1, 1, n)
        return [self.name] + [f"{self.name}_lag{k}" for k in range(1, n)]

    def __add__(self, other: Any) -> Sum:
        return Sum([self]) + other

    def __radd__(self, other: Any) -> Sum:
        return Sum([self]).__radd__(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"


class Sum:
    """Components added together."""

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = tuple(components)

    def __add__(self, other: Any) -> Sum:
        if not isinstance(other, Component | Sum):
            return NotImplemented
        return Sum([*self.components, *getattr(other, "components", [other])])

    def __radd__(self, other: Any) -> Sum:
        # The built-in sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))


def _shift(n: int) -> Entries:
    return {(k, k - 1): 1.0 for k in range(1, n)}


def _rotation(first: int, angle: Any, damping: Any = 1.0) -> Entries:
    xp = pt if isinstance(angle, Variable) else np
    cos, sin = damping * xp.cos(angle), damping * xp.sin(angle)
    second = first + 1
    return {(first, first): cos, (first, second): sin, (second, first): -sin, (second, second): cos}


class Level(Component):
    """A random walk.

    Parameters
    ----------
    W : scalar
        The variance of a step.
    name, m0, C0 : optional
        See `Component`.
    """

    _default_name = "level"

    def __init__(self, W: Any, *, name: str | None = None, m0: Any = None, C0: Any = None) -> None:
        super().__init__(name)
        self._define(Block([self.name], [1], {(0, 0): 1.0}, {(0, 0): self._variance(W)}), m0, C0)


class Trend(Component):
    """A level that moves by a slope, both of which drift.

    Parameters
    ----------
    W_level, W_slope : scalar
        The variances of their steps. `W_level=0` is the smooth trend.
    damping : scalar
        The share of the slope that carries over to the next time.
    name, m0, C0 : optional
        See `Component`. The states are (level, slope).
    """

    _default_name = "trend"

    def __init__(
        self,
        W_level: Any,
        W_slope: Any,
        damping: Any = 1,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        G = {(0, 0): 1.0, (0, 1): 1.0, (1, 1): tensor(damping, self._argument("damping"))}
        W = {(0, 0): self._variance(W_level, "W_level"), (1, 1): self._variance(W_slope, "W_slope")}
        self._define(Block([f"{self.name}_level", f"{self.name}_slope"], [1, 0], G, W), m0, C0)


class Seasonal(Component):
    """Seasonal effects whose sum over one period is noise.

    Parameters
    ----------
    period : int
        The number of seasons. The states are the latest `period - 1` effects.
    W : scalar
        The variance of that noise; 0 fixes the pattern.
    name, m0, C0 : optional
        See `Component`.
    """

    _default_name = "seasonal"

    def __init__(
        self, period: int, W: Any, *, name: str | None = None, m0: Any = None, C0: Any = None
    ) -> None:
        super().__init__(name)
        n = self._count(period, "period", 2, " Fourier takes any real period.") - 1
        states, G = self._lags(n), {(0, k): -1.0 for k in range(n)} | _shift(n)
        self._define(Block(states, np.eye(n)[0], G, {(0, 0): self._variance(W)}), m0, C0)


class Fourier(Component):
    """A seasonal pattern as a sum of drifting sinusoids.

    Parameters
    ----------
    period : scalar
        Any real period, such as 52.18.
    harmonics : int
        How many sinusoids, at most `period / 2`. Each has two states, except one at exactly that
        limit.
    W : scalar
        The variance of each state's step.
    name, m0, C0 : optional
        See `Component`.
    """

    _default_name = "fourier"

    def __init__(
        self,
        period: Any,
        harmonics: int,
        W: Any,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        period, count = self._period(period), self._count(harmonics, "harmonics", 1)
        known = Examples()(period) if is_fixed(period) else math.inf
        if np.any(2 * count > known):
            raise ValueError(
                f"{self._argument('harmonics')} can be at most half the period, "
                f"{int(np.min(known) // 2)}; got {count}."
            )
        check_size(1, 1, 2 * count)
        block = Block([], [], {})
        for j in range(1, count + 1):
            first = len(block.states)
            if np.all(2 * j == known):
                # This harmonic only alternates in sign, and its second state would never be seen.
                block.states.append(f"{self.name}_cos{j}")
                block.F.append(1)
                block.G[first, first] = -1.0
            else:
                block.states += [f"{self.name}_cos{j}", f"{self.name}_sin{j}"]
                block.F += [1, 0]
                block.G |= _rotation(first, 2 * math.pi * j / period)
        block.W = dict.fromkeys([(k, k) for k in range(len(block.states))], self._variance(W))
        self._define(block, m0, C0)


class Cycle(Component):
    """A damped stochastic cycle.

    Parameters
    ----------
    period : scalar
        The length of a cycle, in time steps.
    damping : scalar
        The share of the amplitude that carries over to the next time.
    W : scalar
        The variance of each of its two states' steps.
    name, m0, C0 : optional
        See `Component`. With damping under 1, `C0="stationary"` is a natural start.
    """

    _default_name = "cycle"

    def __init__(
        self,
        period: Any,
        damping: Any,
        W: Any,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        damping, W = tensor(damping, self._argument("damping")), self._variance(W)
        G = _rotation(0, 2 * math.pi / self._period(period), damping)
        states = [self.name, f"{self.name}_ahead"]
        self._define(Block(states, [1, 0], G, {(0, 0): W, (1, 1): W}), m0, C0)


class ARMA(Component):
    """An ARMA process, x_t = Σ φ_k x_{t−k} + ε_t + Σ θ_k ε_{t−k}.

    The states are the lags of the autoregression that ε drives, and the moving average weights
    them. So W stays diagonal, and both φ and θ enter the model linearly.

    Parameters
    ----------
    phi, theta : scalar or (..., order)
        The autoregressive and moving average coefficients. Either may be empty.
    W : scalar
        The variance of ε.
    name, m0, C0 : optional
        See `Component`. The default start is stationary, so other φ have zero density.
    """

    _default_name = "arma"
    _default_start = STATIONARY

    def __init__(
        self,
        phi: Any,
        theta: Any,
        W: Any,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        phi, theta = self._coefficients(phi, "phi"), self._coefficients(theta, "theta")
        n = max(len(phi), len(theta) + 1)
        F = [1.0, *theta] + [0.0] * (n - 1 - len(theta))
        G = {(0, k): x for k, x in enumerate(phi)} | _shift(n)
        self._define(Block(self._lags(n), F, G, {(0, 0): self._variance(W)}), m0, C0)

    def _coefficients(self, value: Any, argument: str) -> list[Any]:
        value = tensor(value, self._argument(argument))
        return [value[..., k] for k in range(shape_of(value)[-1])] if value.ndim else [value]


class AR(ARMA):
    """An autoregression, x_t = Σ φ_k x_{t−k} + ε_t.

    Parameters
    ----------
    phi : scalar or (..., order)
        The coefficients.
    W : scalar
        The variance of ε.
    name, m0, C0 : optional
        See `Component`. The default start is stationary, so other φ have zero density.
    """

    _default_name = "ar"

    def __init__(
        self, phi: Any, W: Any, *, name: str | None = None, m0: Any = None, C0: Any = None
    ) -> None:
        super().__init__(phi, [], W, name=name, m0=m0, C0=C0)


class Regression(Component):
    """Regressors whose coefficients are states.

    Parameters
    ----------
    X : (..., T, k) or (T,) array, DataFrame, Series or `pm.Data`
        The regressors. Pandas rows are matched to pandas data by index. NaN is allowed only where
        the data are missing too.
    W : scalar or (..., k)
        The variance of each coefficient's step; 0 keeps it fixed.
    name, m0, C0 : optional
        See `Component`.
    """

    _default_name = "regression"

    def __init__(
        self, X: Any, W: Any = 0, *, name: str | None = None, m0: Any = None, C0: Any = None
    ) -> None:
        super().__init__(name)
        argument = self._argument("X")
        if hasattr(X, "to_pandas") and getattr(X, "ndim", 2) <= 2:
            X = X.to_pandas()
        refuse_categories(X, argument)
        if isinstance(X, pd.Series):
            X = X.to_frame(self.name if X.name is None else X.name)
        labelled = isinstance(X, pd.DataFrame)
        self._index = as_times(X.index, argument) if labelled else None
        values = as_floats(X, argument) if labelled else tensor(X, argument, gaps=True)
        if values.ndim == 0:
            raise ValueError(f"{argument} needs one row per time, but is a scalar.")
        values = values[:, None] if values.ndim == 1 else values
        k = shape_of(values)[-1]
        check_size(1, 1, k)
        self._columns = tuple(X.columns) if labelled else tuple(range(k))
        states = [
            str(c) if labelled and isinstance(c, str) else f"{self.name}_{c}" for c in self._columns
        ]
        if not k:
            W, m0, C0 = np.empty(0), np.empty(0), np.empty((0, 0))
        W = vector(self._variance(W), k, self._argument("W"))
        G, W = {(j, j): 1.0 for j in range(k)}, {(j, j): W[..., j] for j in range(k)}
        self._define(Block(states, fix_last(values, [k]), G, W), m0, C0)

    def _aligned(self, index: pd.Index | None) -> Any:
        """The regressors at the data's times."""
        own = self._index
        if index is None or own is None or own.equals(index):
            return self._block.F
        if own.has_duplicates:
            raise ValueError(f"{self._argument('X')} repeats the time {own[own.duplicated()][0]}.")
        rows = own.get_indexer(index)
        if (rows < 0).all():
            raise ValueError(
                f"{self._argument('X')} shares no times with the data: its index starts at "
                f"{own[0]}, and theirs at {index[0]}. Pass X.to_numpy() to match rows by position."
            )
        return np.where(rows[:, None] < 0, np.nan, self._block.F[rows])
