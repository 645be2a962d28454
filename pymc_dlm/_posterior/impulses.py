"""Impulse responses: how the columns move after a shock to the states."""

import math
import warnings
from collections.abc import Hashable
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._compat import FitLike
from .._graph.nodes import Tensor
from .._kernels.runtime.jit import Array, Indices
from .._model.arguments import whole_number
from .._types import RandomSeed
from . import memory_use
from .choices import LabelChoice, chosen_columns, column_labels
from .driver import chunks_over_draws
from .explosive import explosive_warning, why_explosive
from .factor_states import FactorStates, find_factors
from .factors import aligned_draws
from .fit import Fit
from .patterns import block, changes_over_time, nonzero_entries, reached_from
from .shocks import Impacts, Shocks, find_shocks, shock_names
from .signs import agreement, common_signs, unanchored_states

Scale = Literal["data", "signal"]

# A shock's sign is judged from its responses up to this horizon, at most.
_LAST_HORIZON_OF_SIGN = 12
# Two factors that rotate freely have an `agreement` of at most 8 / π², or 0.81.
_LEAST_AGREEMENT = 0.85


class Impulse(NamedTuple):
    """The arguments of `impulse_responses` that say what the shocks and the responses are."""

    shocks: LabelChoice
    order: LabelChoice
    orthogonal: bool
    cumulative: bool
    align: bool
    time: Hashable | None
    scale: Scale


def _check_scale(fit: Fit, scale: Scale) -> None:
    if scale not in ("data", "signal"):
        raise ValueError(f"scale must be 'data' or 'signal'; got {scale!r}.")
    if scale == "data" and not fit.observation.is_on_data_scale:
        raise ValueError(
            f"{fit.name!r} has a family or boxcox, so the response of its data depends on where "
            "they stand. Pass scale='signal' for that of the signal or the transformed values."
        )


def _row_of(fit: Fit, time: Hashable | None) -> int | None:
    """The row of the data that the argument `time` names."""
    if time is None:
        return None
    try:
        rows = np.atleast_1d(np.arange(fit.T)[fit.times.get_loc(time)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        rows = np.empty(0, np.int64)
    if len(rows) != 1:
        raise ValueError(
            f"time must be one of the data's times, from {fit.times[0]} to {fit.times[-1]}; "
            f"got {time!r}."
        )
    return int(rows[0])


def _at_one_time(fit: Fit, name: str, matrix: Tensor, row: int | None) -> Tensor:
    """A matrix whose time axis is cut to one row, which must be given if it matters."""
    if row is None and changes_over_time(matrix):
        last = fit.times[-1]
        example = last if fit.times.dtype.kind in "iuf" else repr(str(last))
        raise ValueError(
            f"The {name} of {fit.name!r} changes over time, and so do the responses. Pass time=, "
            f"such as time={example}, to hold the matrices at their values of that time."
        )
    if row is None or matrix.shape[-3] == 1:
        row = 0
    return matrix[..., row : row + 1, :, :]


def _by_series(fit: Fit, matrix: Tensor) -> Tensor:
    """A matrix of one time as (series, rows, columns), or as (1, rows, columns) if it is shared."""
    shape = matrix.shape[-2:]
    if matrix.ndim > 3:
        matrix = np.broadcast_to(matrix, (*fit.batch, 1, *shape))
    return matrix.reshape(-1, *shape)


def _column_units(fit: Fit) -> Array:
    """(series, m): the columns' sds, by which their responses can be compared."""
    if fit.recorded is None or not fit.observation.is_on_data_scale:
        return np.ones((math.prod(fit.batch), fit.m))
    sd = np.ma.masked_invalid(fit.recorded).std(-2).filled(0).reshape(-1, fit.m)
    return np.where(sd > 0, sd, 1)


def _propagate(F: Array, G: Array, state: Array, out: Array) -> None:
    """Write F Gʰ `state` for each horizon h into `out`, (n, series, horizon, column, shock)."""
    for horizon in range(out.shape[2]):
        if horizon:
            state = G @ state
        out[:, :, horizon] = F @ state


class Responses:
    """The responses of one fit. Making it finds the `shocks`, of which a plot may keep fewer."""

    def __init__(
        self, fit: Fit, impulse: Impulse, *, random_seed: RandomSeed, progressbar: bool
    ) -> None:
        _check_scale(fit, impulse.scale)
        self._fit = fit
        self._impulse = impulse
        self._row = _row_of(fit, impulse.time)
        self._arrays = fit.arrays("F", "G", "W")
        factors = self._factors()
        names = shock_names(fit, self._arrays["F"], factors)
        W = self._arrays["W"]
        if self._row is not None:
            W = _at_one_time(fit, "W", W, self._row)
        shocks = find_shocks(fit, W, names, factors, wanted=impulse.shocks, order=impulse.order)
        _at_one_time(fit, "W", shocks.W, self._row)

        # The states whose shocks still need a common sign.
        is_unanchored = unanchored_states(fit, self._arrays["F"], self._arrays["G"])
        self._is_unsigned = is_unanchored & impulse.align
        if self._is_aligned(factors, shocks) and factors is not None:
            self._is_unsigned[factors.states] = False
            aligned = aligned_draws(fit, factors, random_seed=random_seed, progressbar=progressbar)
            self._impacts = Impacts(fit, shocks, factors.states, aligned.basis)
        else:
            self._impacts = Impacts(fit, shocks)
        self.shocks = self._with_noise(shocks)

    def _factors(self) -> FactorStates | None:
        """The factors, if they are the model's shocks rather than states like any other."""
        found = find_factors(self._fit)
        if isinstance(found, str):
            return None
        if self._fit.labels.factors or (found.is_rotation_free and self._impulse.align):
            return found
        return None

    def _is_aligned(self, factors: FactorStates | None, shocks: Shocks) -> bool:
        if factors is None or not (self._impulse.align and factors.is_rotation_free):
            return False
        return bool(np.isin(factors.states, shocks.states).all())

    def _with_noise(self, shocks: Shocks) -> Shocks:
        """The shocks, without those of states whose noise follows from that of earlier ones."""
        exists = self._impacts.has_shock[shocks.chosen]
        if not exists.any() or (self._impulse.shocks is not None and not exists.all()):
            raise ValueError(
                f"{shocks.names[exists.argmin()]!r} has no shock of its own: W gives it no noise "
                "beyond that of the shocks before it. Leave it out, or put it first with order=."
            )
        return shocks.only(np.flatnonzero(exists))

    def _moved_states(self) -> Indices:
        """The states that the shocks move at once, and then those that G leads them to."""
        at_once = self.shocks.states
        is_source = np.isin(np.arange(self._fit.p), at_once)
        is_reached = reached_from(is_source, nonzero_entries(self._arrays["G"]))
        return np.concatenate([at_once, np.flatnonzero(is_reached & ~is_source)])

    def _matrices(self, columns: Indices, states: Indices) -> tuple[Tensor, Tensor]:
        """F and G, for some columns and states."""
        F = _at_one_time(self._fit, "F", block(self._arrays["F"], columns, states), self._row)
        G = _at_one_time(self._fit, "G", block(self._arrays["G"], states, states), self._row)
        return F, G

    def _fill(self, F: Tensor, G: Tensor, out: Array, *, cumulative: bool) -> None:
        """Write the responses into `out`, (draws, series, horizon, column, shock)."""
        fit, impulse = self._fit, self._impulse
        tensors = [_by_series(fit, F), _by_series(fit, G), self._impacts.W]
        for draws, (F_now, G_now, W_now) in chunks_over_draws(fit, tensors, out[0].size):
            if not (np.isfinite(F_now).all() and np.isfinite(G_now).all()):
                raise ValueError(
                    f"The F or G of {fit.name!r} is not finite, as where a regressor is missing."
                )
            chosen = self.shocks.chosen
            impacts = self._impacts.of(W_now, draws, chosen, orthogonal=impulse.orthogonal)
            state = np.zeros((*impacts.shape[:2], G.shape[-1], len(chosen)))
            state[:, :, : impacts.shape[2]] = impacts
            with np.errstate(over="ignore", invalid="ignore"):
                _propagate(F_now, G_now, state, out[draws])
                if cumulative:
                    out[draws] = out[draws].cumsum(2)
            if not np.isfinite(out[draws]).all():
                raise ValueError(
                    f"The responses of {fit.name!r} overflow, because G is explosive in some "
                    "draws. Take fewer steps, or give G a prior that keeps it stable."
                )

    def _early_responses(self, states: Indices) -> Array:
        """(draws, series, size, shock): those of all columns, in their sds, until lags are met."""
        fit = self._fit
        columns = np.arange(fit.m)
        if self._row is None:
            # Without a time, only the columns whose loadings are constant have responses.
            F = self._arrays["F"][..., states]
            columns = np.flatnonzero([not changes_over_time(F[..., [i], :]) for i in columns])
        steps = min(len(states) - len(self.shocks.states), _LAST_HORIZON_OF_SIGN)
        shape = (steps + 1, len(columns), len(self.shocks.names))
        results = memory_use.reserve(fit, memory_use.of_responses(*shape))
        early = results.reshape(-1, results.shape[2], *shape)
        self._fill(*self._matrices(columns, states), early, cumulative=False)
        early /= _column_units(fit)[:, None, columns, None]
        return early.reshape(*early.shape[:2], -1, shape[-1])

    def _align_signs(self, states: Indices, out: Array) -> None:
        """Give each shock in `out` one sign in all draws, and warn if that is not enough."""
        unsigned = np.flatnonzero(self._is_unsigned[self.shocks.states[self.shocks.chosen]])
        if not len(unsigned):
            return
        early = self._early_responses(states)
        is_mixed = np.zeros(len(self.shocks.names), bool)
        for series, shock in product(range(out.shape[1]), unsigned):
            draws = early[:, series, :, shock]
            signs = common_signs(draws)
            out[:, series, :, :, shock] *= signs[:, None, None]
            is_mixed[shock] |= agreement(signs[:, None] * draws) < _LEAST_AGREEMENT
        is_noisy = nonzero_entries(self._arrays["W"]).diagonal()
        if is_mixed.any() and (self._is_unsigned & is_noisy).sum() > 1:
            names = [self.shocks.names[shock] for shock in np.flatnonzero(is_mixed)]
            warnings.warn(
                f"The responses to {names} partly cancel between draws, even with their signs "
                "aligned. Those factors swap or rotate, or the data say little of them. Fix more "
                "loadings, as in a triangular F, or use fewer factors or a DynamicFactor.",
                stacklevel=4,
            )

    def up_to(self, steps: int, columns: list[int]) -> xr.DataArray:
        """The responses of some columns. It warns, as from the caller's caller, if they explode."""
        fit = self._fit
        states = self._moved_states()
        F, G = self._matrices(np.array(columns), states)
        shape = (steps + 1, len(columns), len(self.shocks.names))
        results = memory_use.reserve(fit, memory_use.of_responses(*shape))
        out = results.reshape(-1, results.shape[2], *shape)
        self._fill(F, G, out, cumulative=self._impulse.cumulative)
        self._align_signs(states, out)

        reason = why_explosive(fit, G, fit.dlm.start[states], steps)
        if reason is not None:
            warnings.warn(explosive_warning(reason, "responses"), stacklevel=3)
        axes = {
            fit.new_dim("horizon"): pd.RangeIndex(steps + 1),
            fit.labels.column_dim or fit.new_dim("column"): column_labels(fit)[columns],
            fit.new_dim("shock"): pd.Index(self.shocks.names),
        }
        return fit.labelled(results, axes, "responses")


def impulse_responses(
    idata: FitLike,
    steps: int,
    *,
    columns: LabelChoice = None,
    shocks: LabelChoice = None,
    order: LabelChoice = None,
    orthogonal: bool = True,
    cumulative: bool = False,
    align: bool = True,
    time: Hashable | None = None,
    scale: Scale = "data",
    model: pm.Model | None = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The response of each column to each shock, F Gʰ L, for each draw of the parameters.

    L is the Cholesky factor of W. So shocks are independent, each is of one standard deviation, and
    one does not move the states of earlier shocks at once. A state has a shock if it has noise
    beyond that of the earlier ones, and the shock takes its name. In a `VAR` that is the column's.
    V adds no shocks. It warns if G is clearly explosive over the horizon.

    Parameters
    ----------
    idata
        As for `sample_states`.
    steps : int
        The last horizon. Horizon 0 is the time of the shock.
    columns, shocks : label or list of labels, optional
        Which to give. The default is all, but a factor model gives only its factors' shocks. Those
        of the columns' own errors go by the names of their states.
    order : list of labels, optional
        The shocks that come first in the Cholesky order. The others follow in the states' order.
    orthogonal : bool
        If False, a shock moves its own state by 1, and no other state that has a shock.
    cumulative : bool
        Sum the responses up to each horizon, which turns those of growth rates into levels.
    align : bool
        If all the loadings of some factors are unknown, the data do not fix their basis. The shocks
        are then those of the aligned factors that `factors` gives with the same seed. If only zeros
        are fixed, a shock whose sign flips between draws is turned so that its responses are mostly
        positive, and it warns of factors that swap. Pass False if your priors identify the factors.
    time : label, optional
        If F, G or W changes over time, hold them all at their values of this time. Without it,
        such a model is refused, unless no shock reaches the entries that change.
    scale : {"data", "signal"}
        With `boxcox` or a family, the data do not respond linearly, so "data" is refused. "signal"
        gives the response of A + Fθ. Censoring is always ignored.
    model, name, draws, random_seed, progressbar
        As for `sample_states`. With no fit there is one draw. Only aligning needs `random_seed`.

    Returns
    -------
    xarray.DataArray
        (chain, draw, ..., horizon, column, shock), where ... are the axes of independent series.
        Data with no column axis are one column, which has the DLM's name. A coarse column's
        response is that of its aggregate over the period that ends at each horizon.

    Examples
    --------
    >>> with pm.Model():
    ...     y = dlm.Structural("y", dlm.AR(0.5, 4), 1, observed=flow)
    ...     responses = dlm.impulse_responses(None, 3)
    >>> responses.squeeze().values.tolist()
    [2.0, 1.0, 0.5, 0.25]
    """
    fit = Fit(idata, model, name, draws, default=1)
    steps = whole_number(steps, "steps", least=0)
    chosen = chosen_columns(fit, columns)
    impulse = Impulse(
        shocks=shocks,
        order=order,
        orthogonal=orthogonal,
        cumulative=cumulative,
        align=align,
        time=time,
        scale=scale,
    )
    responses = Responses(fit, impulse, random_seed=random_seed, progressbar=progressbar)
    return responses.up_to(steps, chosen)
