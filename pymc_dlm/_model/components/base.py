"""What every component has: a name, its share of the model, its start, and `+`."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._graph.tracer import Examples, is_constant, is_fixed
from ..._kernels.kalman.system import DIFFUSE, is_diffuse
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import StartLike, check_size, initial_state, tensor, variance
from ..defaults import Defaults, Omitted
from ..tables.labels import Part
from .effect_sizes import EffectSizes
from .entries import Entries, Entry, matrix_of, stack_scalars

# A sparse W, in which the variances that were left out still wait for their default priors.
NoiseEntries: TypeAlias = Mapping[tuple[int, int], Entry | Omitted]


@dataclass
class Share:
    """One component's share of the model: its states, and its blocks of F, G, W and c."""

    states: list[str]
    # One entry for each state. It is empty if the component makes its own `_rows`.
    F: Sequence[Entry]
    G: Entries
    W: NoiseEntries | ArrayOrTensor  # sparse, or a whole matrix
    c: Sequence[Entry] = ()  # one entry for each state, or none if all are zero


class Setting(NamedTuple):
    """What components may know of the data: their times, and how large an effect may be."""

    defaults: Defaults
    times: pd.Index | None = None
    length: int | None = None
    effect_sizes: EffectSizes | None = None


class Neighbours(NamedTuple):
    """The rest of the model, as one component sees it."""

    others: Sequence[Component]
    A: ArrayOrTensor
    A_varies: bool


class Component:
    """A part of a `Structural` model. Components add with `+`.

    A variance that is left out gets a weak prior, scaled to the data.

    Parameters
    ----------
    name : str, optional
        Its name in results. Two components of the same kind need different names.
    m0, C0 : optional
        The mean and covariance of its states at time 0, as for `DLM`. The default start is
        diffuse, except for `AR` and `ARMA`, where it is stationary. `ARIMA` has its own rules.

    Examples
    --------
    >>> print(dlm.Level(1.0) + dlm.Seasonal(7, 0.1, name="week"))
    Level + Seasonal(7)
    """

    _default_name = ""
    _default_start = DIFFUSE
    _share: Share
    _sizes: tuple[object, ...] = ()  # the arguments to print, if they are numbers
    # Whether its noise stands for the observations' too, so that V is 0 by default.
    _replaces_errors = False

    def __init__(self, name: str | None) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"A component's name must be a string; got {name!r}.")
        self.name = name or self._default_name

    def _define(self, share: Share, m0: TensorLike | None, C0: StartLike) -> None:
        """Set the component's matrices and the prior of its states. Every subclass calls this."""
        self._share = share
        self._start = initial_state(
            m0, C0, len(share.states), self._default_start, prefix=self._argument("")
        )

    # What `structural_matrices` asks of a component, in order.

    def _placed(self, setting: Setting) -> Component:
        """The component for these data. It is a copy if the data decide its states or its start."""
        return self

    def _level_start(self, setting: Setting) -> int | None:
        """If it can add a constant to the series, the start of that constant: DIFFUSE or PROPER."""
        return None

    def _among(self, neighbours: Neighbours, setting: Setting) -> Component:
        """The component for this model. It is a copy if its neighbours decide its states."""
        return self

    def _is_noisy(self) -> bool:
        """Whether any of its states may have noise."""
        W = self._share.W
        variances = W.values() if isinstance(W, Mapping) else [W]
        return any(
            isinstance(x, Omitted) or not is_constant(x) or np.any(Examples()(x)) for x in variances
        )

    def _part(self, states: slice) -> Part:
        """What results need to know of the component, which holds these of the model's states."""
        return Part(name=self.name, states=states)

    def _adapt_to(self, others: Sequence[Component], setting: Setting) -> None:
        """Finish a default prior that depends on the model's other components."""

    def _rows(self, index: pd.Index | None) -> ArrayOrTensor:
        """Its part of F, (..., T or 1, states), for data at these times."""
        return stack_scalars(self._share.F, "coefficients")[..., None, :]

    def _diffuse_columns(self, index: pd.Index) -> Array:
        """(T, j): how the start of each of its j diffuse states moves the signal.

        There are no columns if that depends on unknowns, or differs between series.
        """
        T = len(index)
        no_columns = np.empty((T, 0))
        diffuse = is_diffuse(self._start.kinds)
        if not diffuse.any():
            return no_columns
        F = self._rows(index)
        G = matrix_of(self._share.G, len(self._share.states), "parameters")
        if not all(isinstance(x, np.ndarray) and x.ndim == 2 for x in (F, G)):
            return no_columns
        if len(F) > 1:
            # Only regressions have a row for each time, and their G is the identity.
            return np.nan_to_num(F[:, diffuse]) if len(F) == T else no_columns
        rows = [F[0] @ G]
        while len(rows) < T:
            rows.append(rows[-1] @ G)
        return np.nan_to_num(np.array(rows)[:, diffuse])

    # Helpers with which subclasses read their arguments.

    def _argument(self, argument: str) -> str:
        """How an error refers to one of the component's arguments."""
        return f"{type(self).__name__} {self.name!r}: {argument}"

    def _variance(self, value: TensorLike, argument: str = "W") -> ArrayOrTensor:
        return variance(value, self._argument(argument))

    def _noise_or_default(
        self,
        value: TensorLike | None,
        *,
        argument: str = "W",
        suffix: str = "sd",
        size: float = 1.0,
        sums: int = 0,
    ) -> ArrayOrTensor | Omitted:
        """A checked variance, or what stands for its default prior if it was left out.

        `suffix` ends the name of that prior's variable. `size` and `sums` are as in `Omitted`.
        """
        if value is not None:
            return self._variance(value, argument)
        return Omitted(
            argument=self._argument(argument), name=f"{self.name}_{suffix}", size=size, sums=sums
        )

    def _count(self, value: object, argument: str, *, least: int, hint: str = "") -> int:
        """A whole number, which may be given as a float."""
        if not (isinstance(value, numbers.Real) and float(value) >= least and value % 1 == 0):
            raise ValueError(
                f"{self._argument(argument)} must be a whole number of at least {least}; "
                f"got {value!r}.{hint}"
            )
        return int(float(value))

    def _period(self, value: TensorLike) -> ArrayOrTensor:
        period = tensor(value, self._argument("period"))
        if is_fixed(period) and np.any(Examples()(period) < 2):
            raise ValueError(f"{self._argument('period')} must be at least 2; got {value!r}.")
        return period

    def _lag_names(self, n: int) -> list[str]:
        """The names of n states that are a value and its lags. Too many states are refused."""
        check_size(T=1, m=1, p=n)
        return [self.name] + [f"{self.name}_lag{k}" for k in range(1, n)]

    def __add__(self, other: Component | Sum) -> Sum:
        return Sum([self]) + other

    def __radd__(self, other: int) -> Sum:
        return Sum([self]).__radd__(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"

    def __str__(self) -> str:
        sizes = [f"{x:g}" for x in self._sizes if isinstance(x, numbers.Real)]
        title = type(self).__name__
        return f"{title}({', '.join(sizes)})" if sizes else title


class Sum:
    """Components added together."""

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = tuple(components)

    def __add__(self, other: Component | Sum) -> Sum:
        if isinstance(other, Sum):
            return Sum([*self.components, *other.components])
        if isinstance(other, Component):
            return Sum([*self.components, other])
        return NotImplemented

    def __radd__(self, other: int) -> Sum:
        # The built-in sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))

    def __str__(self) -> str:
        return " + ".join(map(str, self.components))
