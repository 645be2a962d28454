"""The shocks of a DLM: which there are, what they are called, and how they move the states."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from .._graph.nodes import Tensor
from .._kernels.posterior.shocks import factor_each
from .._kernels.runtime.jit import Array, Indices
from .._types import Mask
from .choices import LabelChoice, column_labels, positions_of
from .driver import chunks_over_draws
from .factor_states import FactorStates
from .fit import Fit
from .patterns import block, nonzero_entries, reached_from


def shock_names(fit: Fit, F: Tensor, factors: FactorStates | None) -> list[str | int]:
    """For each state, the name that its shock would have."""
    labels = fit.labels
    names = [*labels.shocks, *labels.states[len(labels.shocks) :]]
    if factors is not None:
        for state, name in zip(factors.states, factors.names, strict=True):
            names[state] = name
    elif not (labels.shocks or labels.parts or fit.is_vector):
        # In a companion form that was written by hand, a column is one state.
        enters = nonzero_entries(F)
        columns = column_labels(fit)
        for column, state in np.argwhere(enters):
            if enters[column].sum() == enters[:, state].sum() == 1:
                names[state] = str(columns[column])
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({k})" for k, name in enumerate(names)]


@dataclass(frozen=True, eq=False)
class Shocks:
    """Some shocks, which move q states at once."""

    states: Indices  # (q,) in the order of the Cholesky factor
    W: Tensor  # (..., times, q, q) their covariance
    chosen: Indices  # the places among `states` of those whose shocks are wanted
    names: tuple[str | int, ...]  # of the chosen shocks

    def only(self, kept: Indices) -> "Shocks":
        """Some of the chosen shocks."""
        return replace(self, chosen=self.chosen[kept], names=tuple(self.names[k] for k in kept))


def find_shocks(
    fit: Fit,
    W: Tensor,
    names: list[str | int],
    factors: FactorStates | None,
    *,
    wanted: LabelChoice,
    order: LabelChoice,
) -> Shocks:
    """Read the arguments `shocks` and `order`, as far as the zeros of W can tell."""
    is_correlated = nonzero_entries(W)
    noisy = np.flatnonzero(is_correlated.diagonal())
    if not len(noisy):
        raise ValueError(f"{fit.name!r} has no shocks, since its W is zero.")
    candidates = [names[state] for state in noisy]
    first = [] if order is None else positions_of(order, candidates, "order")
    ordered = np.concatenate([noisy[first], np.delete(noisy, first)])

    if wanted is not None:
        chosen = noisy[positions_of(wanted, candidates, "shocks")]
    elif factors is not None:
        chosen = ordered[np.isin(ordered, factors.states)]
    else:
        chosen = ordered
    if factors is not None:
        # Aligning mixes the factors.
        is_correlated[np.ix_(factors.states, factors.states)] = True
    is_moved = reached_from(np.isin(np.arange(fit.p), chosen), is_correlated)
    states = ordered[is_moved[ordered]]
    places = {state: place for place, state in enumerate(states)}
    return Shocks(
        states=states,
        W=block(W, states, states),
        chosen=np.array([places[state] for state in chosen], np.int64),
        names=tuple(names[state] for state in chosen),
    )


class Impacts:
    """How shocks move their states at first, at each draw. W must have one time.

    With `basis`, (draws, series, k, k), the shocks are those of the states that it makes from the
    states `factors`.
    """

    def __init__(
        self, fit: Fit, shocks: Shocks, factors: Indices | None = None, basis: Array | None = None
    ) -> None:
        self._name = fit.name
        self._basis = basis
        places = {state: place for place, state in enumerate(shocks.states)}
        self._factors = np.array([places[x] for x in ([] if factors is None else factors)], int)
        q = len(shocks.states)
        self.W = np.broadcast_to(shocks.W[..., 0, :, :], (*fit.batch, q, q)).reshape(-1, q, q)

        # Which states have noise beyond that of the earlier ones, in some draw and series.
        self.has_shock: Mask = np.zeros(q, bool)
        for draws, (W,) in chunks_over_draws(fit, [self.W]):
            _, sd = self._factor(W, draws)
            self.has_shock |= (sd > 0).any((0, 1))

    def _factor(self, W: Array, draws: slice) -> tuple[Array, Array]:
        """The unit triangular factor of W, (n, series, q, q), and the shocks' sizes."""
        if self._basis is not None:
            basis = self._basis[draws]
            W = W.copy()
            W[..., self._factors, :] = basis @ W[..., self._factors, :]
            W[..., self._factors] = W[..., self._factors] @ basis.swapaxes(-1, -2)
        q = W.shape[-1]
        unit = np.empty(W.shape)
        sd = np.empty(W.shape[:-1])
        matrices = np.ascontiguousarray(W).reshape(-1, q, q)
        if not factor_each(matrices, unit.reshape(-1, q, q), sd.reshape(-1, q)):
            raise ValueError(f"In some draws, the W of {self._name!r} is not a covariance.")
        return unit, sd

    def of(self, W: Array, draws: slice, chosen: Indices, *, orthogonal: bool) -> Array:
        """(n, series, q, chosen), given the values of `self.W` at some draws."""
        unit, sd = self._factor(W, draws)
        if orthogonal:
            impacts = unit[..., chosen] * sd[..., None, chosen]
        else:
            # One state moves by 1 and those with other shocks stay. The rest follow, as they must
            # under a singular W.
            own = np.flatnonzero(self.has_shock)
            moves = (own[:, None] == chosen).astype(float)
            moves = np.broadcast_to(moves, (*unit.shape[:-2], *moves.shape))
            impacts = unit[..., own] @ np.linalg.solve(block(unit, own, own), moves)
        if self._basis is not None:
            aligned = impacts[..., self._factors, :]
            impacts[..., self._factors, :] = np.linalg.solve(self._basis[draws], aligned)
        return impacts
