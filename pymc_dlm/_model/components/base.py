"""What every component has: a name, its share of the model, its start, and `+`."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._graph.tracer import Examples, is_fixed
from ..._kernels.kalman.system import DIFFUSE, is_diffuse
from ..._kernels.runtime.jit import Array
from ..arguments import check_size, start, tensor, variance
from ..defaults import Defaults, Omitted
from ..tables.labels import Part
from .effect_sizes import EffectSizes
from .entries import Entries, matrix_of, stack_scalars


@dataclass
class Share:
    """One component's share of the model. F is a row, or has shape (..., T, states).

    W may be a whole matrix.
    """

    states: list[str]
    F: Any
    G: Entries
    W: Any = field(default_factory=dict)
    c: Any = None  # a list of scalars


class Setting(NamedTuple):
    """What components may know of the data: their times, and how large an effect may be."""

    defaults: Defaults
    times: pd.Index | None = None
    length: int | None = None
    effect_sizes: EffectSizes | None = None


class Component:
    """A part of a `Structural` model. Components add with `+`.

    A variance that is None gets a weak prior, scaled to the data.

    Parameters
    ----------
    name : str, optional
        Its name in results. Two components of one kind need their own names.
    m0, C0 : optional
        The mean and covariance of its states at time 0, as for `DLM`. The default start is
        diffuse, except for `AR` and `ARMA`, where it is stationary.

    Examples
    --------
    >>> print(dlm.Level(1.0) + dlm.Seasonal(7, 0.1, name="week"))
    Level + Seasonal(7)
    """

    _default_name = ""
    _default_start = DIFFUSE
    _share: Share
    _sizes: tuple[Any, ...] = ()  # the arguments to print, if they are numbers

    def __init__(self, name: str | None) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"A component's name must be a string; got {name!r}.")
        self.name = name or self._default_name

    def _define(self, share: Share, m0: Any, C0: Any) -> None:
        self._share = share
        self._start = start(m0, C0, len(share.states), self._default_start, self._argument(""))

    def _placed(self, setting: Setting) -> Component:
        """The component for these data, if its states depend on them."""
        return self

    def _adapt_to(self, others: Sequence[Component], setting: Setting) -> None:
        """Once placed, finish a default prior that depends on the model's other components."""

    def _diffuse_columns(self, index: pd.Index) -> Array:
        """(T, j): how each diffuse start moves the signal. None are given if that is unknown."""
        T, p = len(index), len(self._share.states)
        is_free, nothing = is_diffuse(self._start[2]), np.empty((T, 0))
        if not is_free.any():
            return nothing
        F, G = self._rows(index), matrix_of(self._share.G, p, "parameters")
        if not all(isinstance(x, np.ndarray) and x.ndim == 2 for x in (F, G)):
            return nothing
        if len(F) > 1:
            # Only regressions have a row for each time, and their G is the identity.
            return np.nan_to_num(F[:, is_free]) if len(F) == T else nothing
        rows = [F[0] @ G]
        while len(rows) < T:
            rows.append(rows[-1] @ G)
        return np.nan_to_num(np.array(rows)[:, is_free])

    def _part(self, states: slice) -> Part:
        return Part(self.name, states)

    def _rows(self, index: pd.Index | None) -> Any:
        """Its part of F, (..., T or 1, states), for data at these times."""
        return stack_scalars(self._share.F, "coefficients")[..., None, :]

    def _argument(self, argument: str) -> str:
        return f"{type(self).__name__} {self.name!r}: {argument}"

    def _variance(self, value: Any, argument: str = "W") -> Any:
        return variance(value, self._argument(argument))

    def _noise_or_default(
        self, value: Any, size: float = 1.0, argument: str = "W", word: str = "", sums: int = 0
    ) -> Any:
        """`size` and `sums` describe the default, as in `Omitted`."""
        if value is not None:
            return self._variance(value, argument)
        return Omitted(self._argument(argument), word or f"{self.name}_sd", size, sums)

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

    def __str__(self) -> str:
        sizes = [f"{x:g}" for x in self._sizes if isinstance(x, numbers.Real)]
        return type(self).__name__ + (f"({', '.join(sizes)})" if sizes else "")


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

    def __str__(self) -> str:
        return " + ".join(map(str, self.components))
